"""Denoise an image of photon counts: Poisson's likelihood, total variation, and positive pixels."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import extranewton_jax as xn

jax.config.update("jax_enable_x64", True)

side = 64
i, j = np.indices((side, side)) / side
clean = 4.0 + 12 * (np.hypot(i - 0.4, j - 0.4) < 0.25) + 8 * ((i > 0.6) & (j > 0.55))
counts = np.random.default_rng(0).poisson(clean)

# Each pixel's difference from the one below and from the one to its right make a group.
step, keep = sparse.eye_array(side - 1, side, k=1), sparse.eye_array(side - 1, side)
slopes = sparse.vstack([sparse.kron(step - keep, keep), sparse.kron(keep, step - keep)])
variation = xn.penalties.GroupNorm(np.tile(np.arange((side - 1) ** 2), 2), 0.4, A=slopes)


def misfit(image):
    return jnp.sum(image - counts * jnp.log(image))


result = xn.minimize(misfit, counts + 1.0, xn.sets.Box(0.1, None), penalty=variation, tol=1e-6)
assert result.success, result.message

figure, panels = plt.subplots(1, 3, figsize=(7.5, 2.9), layout="constrained")
images = {"clean": clean, "counts": counts, "denoised": result.params}
for axes, (title, image) in zip(panels, images.items(), strict=True):
    axes.imshow(image, "gray", vmin=0, vmax=28)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("denoise.png")
