"""The environment as pure JAX functions, for training loops that run wholly under `jit`."""

try:
    from cbm_gym.jax_env.env import JaxEnv
    from cbm_gym.jax_env.period import Params, State
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"cbm_gym.jax_env needs the jax extra ({error.name} is missing): "
        'pip install "cbm-gym[jax]"',
        name=error.name,
    ) from error

__all__ = ["JaxEnv", "Params", "State", "make"]

make = JaxEnv
"""`make(instance, ...)` is `JaxEnv(instance, ...)`."""
