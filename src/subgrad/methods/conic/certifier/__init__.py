"""The one judge of `optimal`, `infeasible` and `unbounded`. Engines only make proposals.

Each check asks that a sum which should vanish be small *beside its own terms*, column by column or
row by row. A certificate is then exact for data within that relative distance of the given data,
and no scaling of rows or variables can make a wrong one pass. Entries that are only noise would
fail such a test, so they are set to zero, and the certificate must hold without them.

`Certifier` judges a lowered form. A matrix too large to write out is judged on its factor, by
`FactoredCertifier`. They share the formulas of `criteria` and the verdict of `Proofs`.
"""
