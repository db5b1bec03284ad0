"""What the FMI standard asks of an importer, against a small FMU in C of either version."""

import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

from plant_sim import load_scenario, simulate
from protocol.errors import RunError

# Its output is its own time. It terminates after three steps, and fails if it is misused.
MODEL = """
#include <stdbool.h>
#include <stddef.h>
static double now, u; static int steps;
static void *create(void) { now = steps = 0; return &now; }
static int step(double t, double h) { if (t != now || steps++ == 3) return 3; now += h; return 0; }
static int set(double *values) { u = values[0]; return steps == 3 ? 3 : 0; }

void *fmi2Instantiate() { return create(); }
int fmi2SetupExperiment(void *c, int a, double b, double t) { now = t; return 0; }
int fmi2GetReal(void *c, void *r, size_t n, double *out) { *out = now; return 0; }
int fmi2SetReal(void *c, void *r, size_t n, double *in) { return set(in); }
int fmi2DoStep(void *c, double t, double h) { return step(t, h) ?: steps == 3 || u < 0 ? 2 : 0; }
int fmi2GetBooleanStatus(void *c, int kind, int *is) { *is = kind == 3 && steps == 3; return 0; }

void *fmi3InstantiateCoSimulation() { return create(); }
int fmi3EnterInitializationMode(void *c, bool a, double b, double t) { now = t; return 0; }
int fmi3GetFloat64(void *c, void *r, size_t n, double *out) { *out = now; return 0; }
int fmi3SetFloat64(void *c, void *r, size_t n, double *in) { return set(in); }
int fmi3DoStep(void *c, double t, double h, bool a, bool *event, bool *terminate) {
    int status = u < 0 ? 2 : step(t, h);
    *terminate = steps == 3;
    return status;
}
"""
DESCRIPTIONS = {
    2: """<fmiModelDescription fmiVersion="2.0" modelName="m" guid="g">
<CoSimulation modelIdentifier="m"/>
<TypeDefinitions><SimpleType name="Valve"><Real {declared}/></SimpleType></TypeDefinitions>
<DefaultExperiment startTime="100" stepSize="0.5"/><ModelVariables>
<ScalarVariable name="u" valueReference="1" causality="input">
<Real declaredType="Valve" start="0" {own}/></ScalarVariable>
<ScalarVariable name="x" valueReference="2" causality="output"><Real/></ScalarVariable>
</ModelVariables><ModelStructure/></fmiModelDescription>""",
    3: """<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="g">
<CoSimulation modelIdentifier="m"/>
<TypeDefinitions><Float64Type name="Valve" {declared}/></TypeDefinitions>
<DefaultExperiment startTime="100" stepSize="0.5"/><ModelVariables>
<Float64 name="u" valueReference="1" causality="input" declaredType="Valve" start="0" {own}/>
<Float64 name="x" valueReference="2" causality="output"/>
</ModelVariables><ModelStructure/></fmiModelDescription>""",
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("gcc is not installed")
    headers = (Path(fmpy.__file__).parent / "c-code").glob("fmi[23]Functions.h")
    names = re.findall(r"_Export\s+\w+\s+(fmi\w+);", "".join(h.read_text() for h in headers))
    rest = "".join(f"int {name}() {{ return 0; }}\n" for name in names if f"{name}(" not in MODEL)
    path = tmp_path_factory.mktemp("fmu") / "m.so"
    build = ["gcc", "-shared", "-fPIC", "-x", "c", "-", "-o", path]
    subprocess.run(build, input=MODEL + rest, text=True, check=True)
    return path


@pytest.fixture(params=DESCRIPTIONS)
def build(request, library, tmp_path):
    def build(declared='min="0" max="1"', own="", **overrides):
        platform = fmpy.platform if request.param == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(tmp_path / "m.fmu", "w") as fmu:
            fmu.write(library, f"binaries/{platform}/m.so")
            description = DESCRIPTIONS[request.param].format(declared=declared, own=own)
            fmu.writestr("modelDescription.xml", description)
        return load_scenario("m.fmu", tmp_path, **overrides).build()

    return build


@pytest.mark.parametrize(
    ("declared", "own", "expected"),
    [
        ('min="0" max="1"', "", [0, 1]),
        ('min="0" max="1"', 'max="0.5"', [0, 0.5]),
        ('min="0" max="1.7976931348623157e308"', "", [0, np.inf]),
    ],
)
def test_the_range_comes_from_the_variable_and_else_from_its_type(build, declared, own, expected):
    with build(declared, own) as plant:
        assert plant.settings["u_min"] + plant.settings["u_max"] == expected


def test_it_starts_at_its_start_time_and_ends_its_episode_when_it_terminates(build):
    with build(plant={"changes": [{"tick": 3, "set": {"u": 1}}]}) as plant:
        assert simulate(plant, lambda *_: 1, 7).x.ravel().tolist() == [100, 100.5, 101] * 2 + [100]
        assert plant.episode == 2


def test_a_discarded_step_is_no_termination(build):
    with build(declared="") as plant, pytest.raises(RunError, match=r"failed at 100 s.*discard"):
        simulate(plant, lambda *_: -1, 2)
