"""The environment as pure JAX functions, for training loops that run wholly under `jit`."""

try:
    from cbm_gym.jax_env.env import JaxEnv
    from cbm_gym.jax_env.period import Params, State
except ModuleNotFoundError as error:
    error.msg += '; cbm_gym.jax_env needs an extra: pip install "cbm-gym[jax]"'
    raise

__all__ = ["JaxEnv", "Params", "State", "make"]

make = JaxEnv
"""`make(instance, ...)` is `JaxEnv(instance, ...)`."""
