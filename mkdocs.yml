site_name: jaxeeg
site_description: Pretrain, fine-tune and evaluate EEG models in JAX
use_directory_urls: false # so that the built site also opens from a disk
exclude_docs: |
  *.py
  __pycache__/
  practice/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the pages ask nothing of other servers
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # the same anchors as on GitHub

nav:
  - Home:
      - index.md
      - install.md
  - Tutorials:
      - tutorials/classify.md
      - tutorials/published-model.md
      - tutorials/cluster.md
      - tutorials/own-encoder.md
  - How-to guides:
      - Data and training:
          - how-to/your-data.md
          - how-to/finetuning.md
          - how-to/regression.md
          - how-to/evoked.md
          - how-to/explain.md
          - how-to/published-models.md
          - how-to/pretraining.md
      - Larger jobs:
          - how-to/studies.md
          - how-to/clusters.md
          - how-to/scale.md
      - Your own code:
          - how-to/own-network.md
          - how-to/own-objective.md
          - how-to/own-target.md
      - Methods from single papers:
          - how-to/case.md
          - how-to/mi-ces.md
          - how-to/speller.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - Base classes: reference/extend.md
      - reference/formats.md
      - reference/corpora.md
      - reference/models.md
      - reference/run-folders.md
      - reference/storage.md
  - Explanations:
      - explanation/scores.md
      - explanation/results.md
      - explanation/speed.md
      - explanation/wave.md
      - explanation/tsp.md
      - explanation/methods.md
      - explanation/architecture.md
