"""Time one peer on the problem that speed.py's worker has left, and print its figures as JSON."""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import rivals
from speed_timing import PeerProblem, rms, timed

GPBOOST_SAMPLE = 15_000  # readings from which it learns its covariance
ADAM_STEPS = 100


class Peer(NamedTuple):
    work: Callable[[], Any]
    count: int  # of the fits in `work`
    fields: Callable[[Any], Any]  # from its result, at the problem's `at`
    device: str = "cpu"


def plain_jax(problem: PeerProblem) -> Peer:
    """GCV in the Demmler-Reinsch basis of our own matrices, with no check and no safeguard."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    count = int(problem.fits)
    runs = jnp.asarray(np.resize(problem.values, (count, len(problem.points))))
    grid = jnp.linspace(-10, 10, 48)

    @jax.jit
    def fit_all(design: Any, penalty: Any, design_at: Any, runs: Any) -> Any:
        gram = design.T @ design
        pivot = 10 * jnp.trace(gram) / jnp.trace(penalty)
        root = jnp.linalg.inv(jnp.linalg.cholesky(gram + pivot * penalty))
        mu, rotation = jnp.linalg.eigh(root @ gram @ root.T)
        mu, vectors = jnp.clip(mu, 1e-13, 1), root.T @ rotation
        modes, modes_at = design @ vectors / jnp.sqrt(mu), design_at @ vectors

        def fit(values: Any) -> Any:
            shares = values @ modes

            def gcv(log_lam: Any) -> Any:
                kept = mu / (mu + jnp.exp(log_lam) * (1 - mu))
                rss = values @ values - shares**2 @ (kept * (2 - kept))
                free = len(values) - kept.sum()
                return jnp.where(free > 0.1 * len(values), rss / free**2, jnp.inf), rss / free

            slope = jax.grad(lambda at: gcv(at)[0])
            log_lam = grid[jnp.argmin(jax.vmap(gcv)(grid)[0])]
            for _ in range(3):
                step = slope(log_lam) / jnp.abs(jax.grad(slope)(log_lam))
                log_lam -= jnp.clip(jnp.nan_to_num(step), -0.2, 0.2)
            scales = 1 / (mu + jnp.exp(log_lam) * (1 - mu))
            amplitudes = scales * jnp.sqrt(mu) * shares
            if not problem.is_study:
                return vectors @ amplitudes, log_lam
            return modes_at @ amplitudes, jnp.sqrt(gcv(log_lam)[1] * (modes_at**2 @ scales))

        return jax.vmap(fit)(runs)

    matrices = jax.device_put((problem.design, problem.penalty, problem.design_at))
    return Peer(
        lambda: jax.block_until_ready(fit_all(*matrices, runs)),
        count,
        lambda found: found[0] if problem.is_study else found[0] @ problem.design_at.T,
        jax.devices()[0].device_kind,
    )


def scikit_learn(problem: PeerProblem) -> Peer:
    runs = problem.values[:8]
    at = problem.at if problem.is_study else problem.at[:1]

    def fields(at: np.ndarray) -> list[np.ndarray]:
        return [rivals.gaussian_process(problem.points, each, at).mean for each in runs]

    return Peer(
        lambda: fields(at),
        len(runs),
        lambda found: found if problem.is_study else fields(problem.at),
    )


def gpytorch_processes(problem: PeerProblem) -> Peer:
    """A batch of Matérn 5/2 processes with a length for each coordinate, learned by Adam."""
    import gpytorch  # pyright: ignore[reportMissingImports]
    import torch  # pyright: ignore[reportMissingImports]

    has_card = torch.cuda.is_available()
    runs = problem.values[: None if has_card else 4]
    mean, std = problem.points.mean(axis=0), problem.points.std(axis=0)
    library: Any = gpytorch
    points, at, values = (
        torch.tensor(each, device="cuda" if has_card else "cpu")
        for each in ((problem.points - mean) / std, (problem.at - mean) / std, runs)
    )
    batch = {"batch_shape": torch.Size([len(runs)])}

    class Process(library.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(points, values, library.likelihoods.GaussianLikelihood(**batch))
            self.level = library.means.ConstantMean(**batch)
            matern = library.kernels.MaternKernel(ard_num_dims=points.shape[1], **batch)
            self.kernel = library.kernels.ScaleKernel(matern, **batch)

        def forward(self, x: Any) -> Any:
            return library.distributions.MultivariateNormal(self.level(x), self.kernel(x))

    def work() -> np.ndarray:
        model: Any = Process().to(points)
        likelihood = library.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        adam = torch.optim.Adam(model.parameters(), 0.15)
        for _ in range(ADAM_STEPS):
            adam.zero_grad()
            (-likelihood(model(points), values).sum()).backward()
            adam.step()
        with torch.no_grad():
            return model.eval()(at).mean.cpu().numpy()

    device = torch.cuda.get_device_name() if has_card else "cpu"
    return Peer(work, len(runs), np.asarray, device)


def vecchia(problem: PeerProblem) -> Peer:
    import gpboost  # pyright: ignore[reportMissingImports]

    values, options = problem.values[0], {"cov_function": "exponential", "gp_approx": "vecchia"}
    mean, library = values.mean(), gpboost
    some = np.random.default_rng(0).permutation(len(values))[:GPBOOST_SAMPLE]

    def model(rows: Any) -> Any:
        settings: Any = options
        return library.GPModel(gp_coords=problem.points[rows], **settings)

    def work() -> np.ndarray:
        learned = np.asarray(model(some).fit(y=values[some] - mean).get_cov_pars())[0]
        found = model(slice(None)).predict(
            y=values - mean, gp_coords_pred=problem.at, cov_pars=learned, predict_var=True
        )
        return mean + found["mu"]

    return Peer(work, 1, np.asarray)


PEERS = {
    "plain-JAX": plain_jax,
    "scikit-learn": scikit_learn,
    "GPyTorch": gpytorch_processes,
    "GPBoost": vecchia,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = PeerProblem.load()
    peer = PEERS[sys.argv[1]](given)
    figures, result = timed(peer.work, int(given.fits) / peer.count)
    error = rms(np.asarray(peer.fields(result)) - given.truth)
    print(json.dumps(figures | {"rmse": error, "device": peer.device}))
