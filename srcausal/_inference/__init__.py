"""Standard errors, degrees of freedom, intervals and resampling, under any sampling design.

No library is used, because every rule must work on any model, and jointly for all the sets.
"""
