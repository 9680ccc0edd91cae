"""Simple rows that the bundle method need not see: bounds on one variable, and ties of two copies.

As rows they would hold only at the solution and each cost a multiplier in every master problem. As
bounds they hold at every call of an oracle. Their multipliers are worked out afterwards.
"""
