"""What every solver shares: the loop, the result, batching and small linear algebra."""
