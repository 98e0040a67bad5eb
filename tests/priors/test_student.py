import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from terracal.priors.student import LeftOut


@pytest.mark.slow
@given(st.floats(-30, 30), st.floats(0.01, 25), st.floats(0.1, 3))
def test_a_left_out_error_is_a_normal_plus_students_t(error, normal, scale):
    def integral(factor):
        def integrand(u):
            noise = error - u * normal**0.5
            return stats.norm.pdf(u) * factor(noise)

        peak = np.clip(error / normal**0.5, -39, 39)
        return integrate.quad(integrand, -40, 40, points=[0, peak], epsabs=0, limit=200)[0]

    t = stats.t(4, scale=scale)
    each = LeftOut(*np.array([[error], [normal], [scale**2]]))
    assert each.log_density() == pytest.approx(np.log(integral(t.pdf)), abs=1e-4)
    assert stats.norm.cdf(each.normal_score()) == pytest.approx(integral(t.cdf), rel=1e-4)
    variance = each.inflation() * scale**2
    mean_noise = integral(lambda noise: (noise + 100) * t.pdf(noise)) / integral(t.pdf) - 100
    assert error * variance / (variance + normal) == pytest.approx(mean_noise, rel=1e-3, abs=1e-4)
