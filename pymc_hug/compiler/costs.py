"""About how many nanoseconds the parts of a program take. They steer tuning, so none is timed."""

# A model's program: a call, a loop, a factorisation, and a part that Numba or Python runs.
CALL = 30.0
LOOP = 10.0
LAPACK = 200.0
FOREIGN = 50_000.0
# For each row of a vector loop, and the factor for a number that is alone.
ARITHMETIC = 0.06
PRODUCT = 0.12
SCATTER = 1.0
COMPARISON = 8.0
MARKOV = 20.0
ALONE = 8.0
IN_A_LOOP = {
    **dict.fromkeys(["gather", "lookup", "div", "sqrt"], 0.7),
    **dict.fromkeys(["exp", "expm1", "log", "log1p"], 1.5),
    **dict.fromkeys(["pow", "erf", "erfc", "erfcx", "gammaln", "psi"], 4.0),
    **dict.fromkeys(["literal exp", "literal log", "literal pow", "literal gammaln"], 10.0),
    "literal div": 0.7,
    **dict.fromkeys(["sin", "cos", "tan", "atan", "atan2"], 25.0),
    **dict.fromkeys(["psi1", "psi2", "psi3", "psi4"], 10.0),
    **dict.fromkeys(["gammainc", "gammaincc", "betainc"], 30.0),
    **dict.fromkeys(["gammainc_da", "betainc_da", "betainc_db"], 50.0),
}
WORTH_COMPILING = 2000.0  # A program that takes longer gets copies for ℓ and ∇ℓ alone.
