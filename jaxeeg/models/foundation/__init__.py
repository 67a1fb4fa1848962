"""The published foundation models: CBraMod, LaBraM and REVE. Their weights are read in `pretrained`."""
