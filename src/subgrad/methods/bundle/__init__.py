"""The proximal bundle method (Kiwiel 1990), with a variable metric and an exact penalty.

The *cuts* of the objective make a model f̌ ≤ f, and those of the constraints a polyhedron that
holds every feasible point. From the *centre* x the *master problem* takes the step

    d = argmin f̌(x + d) + dᵀH⁻¹d / 2t    within that polyhedron and the bounds,

and the oracles are called at the *trial* x + d. With φ the objective plus priced violations, the
predicted decrease is δ = φ(x) − f̌(x + d). If φ falls by a fixed share of δ the trial becomes the
centre, a *serious step*. Otherwise it is a *null step*, which only adds cuts. The method converges
because four invariants hold whatever the heuristics choose:

1. The active cuts, or their aggregate, and the newest cuts are kept (`cuts`, `aggregation`).
2. tH stays within fixed bounds (`proximal`).
3. At one centre tH only shrinks, apart from finitely many lengthenings (`proximal`).
4. Prices exceed the multipliers, and at one centre only rise (`penalty`).

None of this is trusted for `optimal`, which rests on the aggregate cut alone (`certificate`).

    loop, engine    the steps, compiled; and the events that Python answers
    verdict         the only source of a status, from `certificate`, `stopping`, `conflict`, `audit`
    cuts            the one store, which `cutting`, `aggregation` and `carrying` fill
    schedule        the calls: `accuracy`, `separate` terms and `partial` rounds
    masters/        active-set, conic and linear; `choice` and `bounds` say which runs when
    metrics/        diagonal, dilation and secant; `proximal` has them learn
"""
