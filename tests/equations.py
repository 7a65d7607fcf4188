"""The papers' equations in NumPy and plain loops, sharing no code with the package."""

import numpy as np

from tests.support import numpy


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def relu(x):
    return np.maximum(x, 0)


def softmax(x):
    return np.exp(x) / np.exp(x).sum()


def cosine(a, b):
    return a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-12)


def dense(layer, x):
    return x @ numpy(layer.kernel) + (numpy(layer.bias) if layer.use_bias else 0)


def mahalanobis_squared(errors, training_errors):
    offsets = errors - training_errors.mean(axis=0)
    covariance = np.atleast_2d(np.cov(training_errors, rowvar=False, bias=True))
    return np.einsum("ti,ij,tj->t", offsets, np.linalg.inv(covariance), offsets)


def lstm(layer, inputs, state=None):
    kernel, recurrent, bias = layer.get_weights()
    hidden, cell = state or (np.zeros(len(recurrent)),) * 2
    outputs = []
    for x in inputs:
        enter, forget, new, leave = np.split(x @ kernel + hidden @ recurrent + bias, 4)
        cell = sigmoid(forget) * cell + sigmoid(enter) * np.tanh(new)
        hidden = sigmoid(leave) * np.tanh(cell)
        outputs.append(hidden)
    return np.array(outputs), (hidden, cell)


def dilated_gru(stack, window):
    """THOC's equation 4."""
    scales = [window]
    for layer, skip in zip(stack.rnns, stack.dilations, strict=True):
        kernel, recurrent, bias = layer.get_weights()
        states = []
        for t, x in enumerate(scales[-1]):
            before = states[t - skip] if t >= skip else np.zeros(len(recurrent))
            xz, xr, xh = np.split(x @ kernel + bias[0], 3)
            hz, hr, hh = np.split(before @ recurrent + bias[1], 3)
            keep = sigmoid(xz + hz)
            states.append(keep * before + (1 - keep) * np.tanh(xh + sigmoid(xr + hr) * hh))
        scales.append(np.array(states))
    return scales[1:]


def thoc_score(layer, scales):
    """THOC's equations 5-8 and 10 for one time step, and its anomaly score."""
    features, relevance = [scales[0]], None
    for level, centers in enumerate(map(numpy, layer.centers)):
        p = np.array(
            [
                softmax(np.array([cosine(f, c) for c in centers]) / layer.temperature)
                for f in features
            ]
        )
        relevance = p[0] if level == 0 else softmax(relevance @ p)
        features = [
            sum(p[i, j] * relu(dense(layer.updates[level], f)) for i, f in enumerate(features))
            for j in range(len(centers))
        ]
        if level + 1 < len(scales):
            features = [dense(layer.fusions[level], np.r_[f, scales[level + 1]]) for f in features]
    return sum(r * (1 - cosine(f, c)) for r, f, c in zip(relevance, features, centers, strict=True))


def thoc_orthogonality(layer):
    """THOC's equation 11."""
    centers = [numpy(level).T for level in layer.centers]
    return np.mean([np.linalg.norm(c.T @ c - np.eye(c.shape[1])) ** 2 for c in centers])


def tcn_block(block, x):
    """With zeros before the first row."""
    y = x
    for number in range(2):
        kernel = numpy(block.kernels[number])
        if block.weight_norm:
            kernel = kernel / np.linalg.norm(kernel, axis=0) * numpy(block.gains[number])
        taps = kernel.reshape(block.kernel_size, -1, block.filters)[::-1]
        out = np.tile(numpy(block.biases[number]), (len(y), 1))
        for t in range(len(y)):
            for back, tap in enumerate(taps):
                if t >= back * block.dilation:
                    out[t] += y[t - back * block.dilation] @ tap
        y = relu(out)
    return y + (x if block.projection is None else x @ numpy(block.projection))


def usad_outputs(weights, windows):
    """AE1(W), AE2(W) and AE2(AE1(W)), from 18 arrays: encoder, decoder 1, decoder 2."""

    def network(part, x):
        for layer in range(3):
            x = x @ weights[6 * part + 2 * layer] + weights[6 * part + 2 * layer + 1]
            x = sigmoid(x) if part and layer == 2 else relu(x)
        return x

    first = network(1, network(0, windows))
    return first, network(2, network(0, windows)), network(2, network(0, first))


def usad_losses(weights, windows, epoch):
    """USAD's equations 7 and 8."""
    one, two, both = (
        np.linalg.norm(windows - y, axis=1).mean() for y in usad_outputs(weights, windows)
    )
    return one / epoch + (1 - 1 / epoch) * both, two / epoch - (1 - 1 / epoch) * both


def numerical_gradients(function, weights, step=1e-6):
    gradients = [np.zeros_like(weight) for weight in weights]
    for weight, gradient in zip(weights, gradients, strict=True):
        for at in np.ndindex(weight.shape):
            weight[at] += step
            above = function(weights)
            weight[at] -= 2 * step
            gradient[at] = (above - function(weights)) / (2 * step)
            weight[at] += step
    return gradients
