"""A link's hello, as a controller of an earlier release takes it."""

import pytest

from protocol.errors import SettingsError
from protocol.settings import Settings
from tests.support.scripted import ScriptedController


def test_names_and_units_are_left_out_for_a_controller_that_does_not_know_them():
    class Released(ScriptedController):
        def _reply(self, request):
            for name in request.keys() & {"x_names", "u_units"}:
                why = f"unknown setting {name!r}; did you mean 'x_max'?"
                return {"type": "error", "code": "bad_settings", "message": why}
            return super()._reply(request)

    with Released().link(x_names=["top", "bottom"], u_units="%", x_max=50) as link:
        assert link.step([0, 0]) == [0.25] and link.error is None
        link.step([0, 60])
        assert "bottom = 60 is above" in link.warning


class WithoutMargins(ScriptedController):
    def _reply(self, request):
        for name in request.keys() & {"u_start", "u_probe", "max_sensitivity"}:
            return {"type": "error", "code": "bad_settings", "message": f"unknown setting {name!r}"}
        return super()._reply(request)


@pytest.mark.parametrize("given", [{}, Settings.parse({"n": 2, "m": 1}).as_dict()])
def test_settings_that_are_not_used_do_not_get_a_link_refused(given):
    peer = WithoutMargins()
    with peer.link(**given | {"u_units": "%"}) as link:
        assert link.connected and peer.sent("hello")[-1]["u_units"] == ["%"]


@pytest.mark.parametrize("name", ["u_start", "u_probe", "max_sensitivity"])
def test_one_that_is_used_is_never_dropped(name):
    with pytest.raises(SettingsError, match=f"{name}'; it runs an older release"):
        WithoutMargins().link(**{name: 1.4})
