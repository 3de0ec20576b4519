"""The switching model: a trial's side depends on its side at the step before.

With u = 1 on the distractor's side, as in the side model:

    start    logit P(u[0] = 1)             = X b_start  + subject and stimulus effects
    stray    log rate of 0 -> 1 at step n  = base_stray(n)  + X b_stray  + the same
    return   log rate of 1 -> 0 at step n  = base_return(n) + X b_return + the same

The likelihood factors, so each *part* is a generalised mixed model of its own (`parts`, `rates`).
Together they give the probability of the distractor's side at every step (`chain`).
"""
