# These meet the secant condition of the corrected pair instead.
NO_SECANT = ("bns-previous", "lbfgs-diagonal")
