"""The bound by worn sets, which is tight for fleets that are mostly as new.

An asset is *worn* unless it is in condition 0. Only the states with at most K worn assets are
tracked. Let v* be the optimal values of the true process, x the conditions and l the node.

1. `charges.py` proves a charge φ_j(y, l) for each asset and condition, with φ_j(0, l) = 0: if j is
   new in x, then putting it in condition y raises v* by at least φ_j(y, l). So

       w*(x, l) = v*(x, l) − Σ_j φ_j(x_j, l)

   never falls when a new asset becomes worn. Charges may be negative.
2. In terms of w, the Bellman equation needs E w* and E Σ_j φ_j. The second is a sum over assets,
   and is exact. For the first, let the new assets wear one after the other, and leave out any wear
   that would make more than K worn. By step 1, that can only lower it. Then those that were worn
   before move on. None of them becomes new, which is the one condition on P, and is checked.
3. So the backup T of `backup.py` reads tracked states only, and w* ≥ T w* on them. T is monotone,
   and T(w + k) = Tw + λk for a constant k. Repeating it gives w* ≥ its fixed point, and MacQueen's
   bound gives w* ≥ Tw + λ/(1−λ)·min(Tw − w) for any table w.
4. Of a start with more than K worn assets, all but K are taken for new in w, by step 1 again.

If all assets are tracked, nothing is left out, and the fixed point is w* itself.
"""
