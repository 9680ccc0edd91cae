"""The bundle method with the atoms kept exact (as in Parshakova, Zhang and Boyd 2023).

Only the oracles get cuts. Each of their outputs becomes a variable r that is held above its cuts,
and the structured engines solve the master problem

    minimise f₀(y, r) + |B⁻¹P(y − x)|² / 2t    subject to the constraints and the cuts,

where Py are the oracles' arguments, or the variables that they see. The model is nondecreasing in
each r, so this is a relaxation. Steps are judged as in the compiled method, under the same
invariants. For the certificate the proximal term gives way to a box.
"""
