"""What the tests share: made-up inputs, and ways to run the product."""
