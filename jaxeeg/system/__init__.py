"""Files, buckets, locks and memory, as the operating system offers them."""
