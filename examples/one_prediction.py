"""Which training images decide how a classifier reads one new digit? Every effect comes from a checked refit.

Data: handwritten digits (Alpaydin and Kaynak), as shipped with scikit-learn.
"""

import numpy as np
from jax.nn import log_softmax
from sklearn.datasets import load_digits

import hoij

images, digits = load_digits(return_X_y=True)
images = images / 16
train, new = slice(1000), slice(1000, None)


def logits(theta, image):
    return image @ theta["weights"] + theta["bias"]


def loss(theta, row):
    image, digit = row
    return -log_softmax(logits(theta, image))[digit]


def decay(theta):
    return ((theta["weights"] ** 2).sum() + (theta["bias"] ** 2).sum()) / 2


start = {"weights": np.zeros((64, 10)), "bias": np.zeros(10)}
fit = hoij.fit(hoij.Problem.from_loss(loss, (images[train], digits[train]), penalty=decay), start)

# Take the first new image that the classifier gets wrong, and ask by how much it prefers its answer to the truth.
answers = logits(fit.theta, images[new]).argmax(axis=1)
mistake = np.flatnonzero(answers != digits[new])[0]
image, answer, truth = images[new][mistake], answers[mistake], digits[new][mistake]


def margin(theta):
    scores = logits(theta, image)
    return scores[..., answer] - scores[..., truth]


# The margin without each training image in turn, beside the usual first-order estimate of the same.
effects = margin(hoij.jackknife(fit).refits.theta) - margin(fit.theta)
first_order = -hoij.influence(fit, statistic=margin).ravel()

print(f"The classifier reads this {truth} as a {answer}, by a margin of {margin(fit.theta):.3f} in the log odds.")
print("row  digit  effect of removing it  first-order estimate")
for row in np.argsort(effects)[:5]:
    print(f"{row:>3}  {digits[row]:>5}  {effects[row]:>21.3f}  {first_order[row]:>20.3f}")

culprits = hoij.most_influential(fit, margin)
print(culprits)
