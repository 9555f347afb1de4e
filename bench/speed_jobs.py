"""Lists the jobs that speed.py times: each command, its Python function and any peer."""

from typing import NamedTuple


class Job(NamedTuple):
    """One job. A command line starts with its program, and may name what speed.py substitutes.

    LOOKS is the look's files, FILE or CUBE its only file, and PORT a simulated box's port.
    `function` and the peer's are Python statements, whose time excludes `prelude` and imports.
    """

    command: str = ""
    function: str = ""
    peer_command: str = ""
    peer_function: str = ""
    setup: str = ""  # a command that runs first, untimed
    prelude: str = ""
    uses_look: bool = True
    has_empty_cache: bool = False
    routes: bool = False


LOAD = "lutloom.load(*LOOKS)"
COMPILE = f"lutloom.compile({LOAD}, certify=False)"
COMPILE_8_BITS = f"lutloom.compile({LOAD}, in_bits=8)"
CORE = "LOOKS --no-certify"
FRAME_COUNT = 10
# Each is evaluated until any native code is compiled, and then timed on `FRAME_COUNT` frames.
MODEL_PRELUDE = f"""
design, codes = {COMPILE}, np.load("frame.npy")
for _ in range(5): design.FUNCTION(codes)
"""
OCIO_PRELUDE = """
import PyOpenColorIO as ocio
transforms = [ocio.FileTransform(file, interpolation=ocio.INTERP_TETRAHEDRAL) for file in LOOKS]
processor = ocio.Config.CreateRaw().getProcessor(ocio.GroupTransform(transforms))
rgba = np.pad(np.load("frame.npy") / np.float32(1023), [(0, 0), (0, 0), (0, 1)]).astype("f4")
"""
# RGBA floats in place are OpenColorIO's fastest layout.
OCIO_FRAMES = f"""{OCIO_PRELUDE}
frames = [rgba.copy() for _ in range({FRAME_COUNT})]
cpu_processor = processor.getDefaultCPUProcessor()
start_timer()
for frame in frames: cpu_processor.applyRGBA(frame)
"""
BOX = "--board ulx3s-25f --shape curve"

JOBS = {
    "eval": Job(
        "lutloom eval LOOKS", f"{LOAD}([0.5] * 3)", peer_command="ociochecklut FILE .5 .5 .5"
    ),
    "convert": Job(
        "lutloom convert LOOKS -o out.cube",
        peer_command="ociobakelut --lut FILE --format resolve_cube --cubesize 33 out.cube",
    ),
    "save": Job("lutloom convert LOOKS -o out.clf", f"lutloom.save({LOAD}, 'out.clf')"),
    **{
        name: Job(
            function=f"for _ in range({FRAME_COUNT}): design.{name}(codes)",
            prelude=MODEL_PRELUDE.replace("FUNCTION", name),
            peer_function=OCIO_FRAMES,
        )
        for name in ("model", "reference")
    },
    "info": Job(f"lutloom info {CORE}", f"str({COMPILE})"),
    "info-again": Job(
        f"lutloom info {CORE}", f"str({COMPILE})", setup=f"lutloom info {CORE}", prelude=COMPILE
    ),
    "build": Job(f"lutloom build {CORE} -o out", f"lutloom.build({COMPILE}, 'out')"),
    "sim": Job(f"lutloom sim {CORE}", f"lutloom.simulate({COMPILE})"),
    "sim-empty-cache": Job(f"lutloom sim {CORE}", has_empty_cache=True),
    "sim-image": Job(
        f"lutloom sim {CORE} --image frame.png -o out.dpx",
        f"lutloom.simulate({COMPILE}, images=['frame.png'], output='out.dpx')",
        peer_command="ffmpeg -nostdin -i frame.png -vf format=gbrp10,lut3d=CUBE out.dpx",
    ),
    "report": Job(f"lutloom report {CORE} -o out", f"lutloom.report({COMPILE}, 'out')"),
    # Eight bits keep this job short. It certifies a look that has formulas.
    "exhaustive": Job(
        "lutloom report LOOKS --in-bits 8 --exhaustive -o out",
        f"lutloom.report({COMPILE_8_BITS}, 'out', exhaustive=True)",
    ),
    "stimulus": Job(
        "lutloom stimulus LOOKS -o out.dpx", f"lutloom.write_stimulus({LOAD}, 'out.dpx')"
    ),
    "testbench": Job(f"lutloom testbench {CORE} -o out", f"lutloom.testbench({COMPILE}, 'out')"),
    "testbench-run": Job("pytest out", setup=f"lutloom testbench {CORE} -o out"),
    "raw": Job(
        "lutloom raw frame.ari LOOKS -o out.dpx",
        f"lutloom.develop('frame.ari', {LOAD}, output='out.dpx')",
    ),
    "load": Job(
        "lutloom load LOOKS --manifest box/manifest.json --max-error 1000 -o out.bin",
        f"lutloom.write_load_file({LOAD}, 'out.bin', manifest='box/manifest.json', max_error=1000)",
        setup="lutloom box -o box",
    ),
    "box": Job(
        "lutloom box -o out", "lutloom.build_box(lutloom.compile_box(), 'out')", uses_look=False
    ),
    "boards": Job("lutloom boards", uses_look=False),
    "serve": Job("lutloom serve --listen 0 --socket-port 0 --store out --json", uses_look=False),
    "grab": Job(
        "lutloom grab --port PORT -o out.png", "lutloom.grab('out.png', port=PORT)", uses_look=False
    ),
    "presets": Job(
        "lutloom presets --port PORT",
        "with lutloom.Box(PORT) as box: box.list_presets()",
        uses_look=False,
    ),
    "synth": Job(f"lutloom synth {CORE}", f"lutloom.synthesise({COMPILE})", routes=True),
    "bitstream": Job(
        f"lutloom bitstream {CORE} --board ulx3s-85f -o out",
        f"lutloom.bitstream({COMPILE}, 'out', board='ulx3s-85f')",
        routes=True,
    ),
    "demo": Job("lutloom demo", uses_look=False, routes=True),
}
