"""From images to words, and from words to likelihoods."""
