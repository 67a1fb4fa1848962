"""What a source holds and whose it is: folders, manifests, BIDS and event files."""
