"""Sparse algebra, which other libraries do on the host's processor.

`calls`    how a traced program reaches the host
`pattern`  where a Hessian has entries, and which columns can share a product
`hessian`  a Hessian whose entries are read off a few products
`factor`   a sparse factorisation, as a preconditioner
`fill`     whether that would fit in memory
"""
