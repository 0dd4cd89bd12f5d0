import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.settings import own_settings
from jaxgp.driver import run


def halve(x, **options):
    describe = lambda x: {"x": x, "residual": x}
    return own_settings(run)(
        lambda x: x / 2, x, running=lambda x: x > 1, describe=describe, **options
    )


def test_history_starts_at_the_start_and_repeats_its_last_row():
    end = jax.vmap(lambda x: halve(x, max_steps=4, history=True))(jnp.array([4.0, 64.0, jnp.nan]))
    np.testing.assert_array_equal(end.steps, [2, 4, 0])
    np.testing.assert_array_equal(end.history.x[:2], [[4, 2, 1, 1, 1], [64, 32, 16, 8, 4]])


def test_reverse_mode_passes_through_the_steps_that_were_taken():
    assert jax.grad(lambda x: halve(x, max_steps=9, unrolled=True).state)(7.0) == 1 / 8


def test_progress_shows_steps_and_residual(capsys):
    jax.block_until_ready(halve(jnp.array(8.0), max_steps=10, progress=True))
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "3/10" in shown and "residual=1.00e+00" in shown
