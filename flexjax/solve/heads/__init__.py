"""Stage 1 in whole heads: by rounding a batch, and where that proves too little, by a search."""
