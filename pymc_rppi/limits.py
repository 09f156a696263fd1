"""The largest inputs that each method takes. Larger ones are refused before any long work."""

TABLE_CELLS = 50_000_000
SIMULATED_VALUES = 10**9

FORMULA_CHARACTERS = 2000
FORMULA_TERMS = 50  # counting each level
REGRESSION_VALUES = 50_000_000  # in the derivatives of all samples' scores
PREDICTED_CASES = 1000  # distinct rows of covariates

LINEAR_PARTS = 100  # alr_sme, clr_sme and sqrt_sme
ROBUST_PARTS = 50
TUNING_PARTS = 25
COUNT_CORRECTION_PARTS = 20
BOOTSTRAP_CALIBRATION_PARTS = 15  # with the paper's weights
POSTERIOR_PARTS = 21  # the default priors, and every whole fit

NORMALIZER_PARTS = 50
SHARED_NODE_PARTS = 15
QUADRATURE_SIZE = 2**20
LATENT_SAMPLES = 5000
SUBJECT_EFFECTS = 2000  # subjects times parts, in the latent model
SAMPLE_TOTAL = 10**9  # of the counts of one sample, where the composition is integrated out
DENOISED_VALUES = 5 * 10**8  # draws times samples times parts, at four bytes each
DRAWS = 10**6  # over all chains, tuning included
