"""Fit a model to the market prices of three layers, with Optax.

Run `python calibrate_with_optax.py`. It needs `tailsum[jax]` and `optax`.
"""

import jax
import jax.numpy as jnp
import optax

import tailsum as ts

jax.config.update("jax_enable_x64", True)

# Each layer's limit and attachment. All have one reinstatement, at the full premium.
LAYERS = jnp.array([[1e6, 1e6], [3e6, 2e6], [5e6, 5e6]])
QUOTES = jnp.array([610_000.0, 620_000.0, 260_000.0])


def model_of(logs):
    """The optimizer moves the parameters' logs, so that no step can make one negative."""
    rate, alpha = jnp.exp(logs)
    return ts.Compound(ts.Poisson(rate), ts.Pareto(alpha, 500_000))


def premiums(logs):
    def premium(layer):
        return ts.price(model_of(logs), ts.XL(*layer, reinstatements=[1])).premium

    return jax.vmap(premium)(LAYERS)


def calibrate(quotes):
    def misfit(logs):
        return jnp.sum(jnp.log(premiums(logs) / quotes) ** 2)

    optimizer = optax.lbfgs()

    @jax.jit
    def step(logs, state):
        value, slopes = optax.value_and_grad_from_state(misfit)(logs, state=state)
        moves, state = optimizer.update(
            slopes, state, logs, value=value, grad=slopes, value_fn=misfit
        )
        return optax.apply_updates(logs, moves), state, jnp.linalg.norm(slopes)

    logs = jnp.log(jnp.array([3.0, 2.0]))
    state = optimizer.init(logs)
    for _ in range(50):
        logs, state, steepness = step(logs, state)
        if steepness < 1e-4:
            return logs
    raise RuntimeError("the fit did not settle in 50 steps; try another start")


def main():
    logs = calibrate(QUOTES)
    print("rate {:.3f}, alpha {:.3f}".format(*jnp.exp(logs)))
    for (limit, attachment), quote, premium in zip(LAYERS, QUOTES, premiums(logs), strict=True):
        print(f"{limit:,.0f} xs {attachment:,.0f}: quoted {quote:,.0f}, model {premium:,.0f}")


if __name__ == "__main__":
    main()
