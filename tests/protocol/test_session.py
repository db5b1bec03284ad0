"""A link's hello, as a controller of release 0.1 takes it."""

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
