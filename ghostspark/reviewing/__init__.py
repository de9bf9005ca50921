"""What `review` adds to a result: Shapley shares, curves of the effects, interactions and proxies."""
