"""What the four methods are called in messages. Importing this loads no sampler."""

TITLES = {
    "alr_sme": "plain score matching",
    "robust_alr_sme": "robust score matching",
    "latent": "latent",
    "robust_latent": "robust latent",
}
