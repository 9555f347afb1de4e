"""Builds small ACES Metadata Files for the grading server's tests."""


def create_transform_stage(tag, name):
    return f"<{tag}><transformId>urn:ampas:aces:transformId:v2.0:{name}</transformId></{tag}>"


def create_file_stage(path):
    return f"<lookTransform><file>{path}</file></lookTransform>"


def create_grade_stage(slope, space="ACEScct"):
    back = create_transform_stage("fromCdlWorkingSpace", f"CSC.Academy.{space}_to_ACES.a2.v1")
    return f"""<lookTransform><cdlWorkingSpace>{back}</cdlWorkingSpace><SOPNode>
    <Slope>{slope} 1 1</Slope><Offset>0 0 0</Offset><Power>1 1 1</Power>
    </SOPNode></lookTransform>"""


def create_amf(*stages):
    return f"<acesMetadataFile><pipeline>{''.join(stages)}</pipeline></acesMetadataFile>"


CAMERA_STAGE = create_transform_stage("inputTransform", "CSC.Arri.LogC4_to_ACES.a2.v1")
VIEW_STAGE = create_transform_stage(
    "outputTransform", "Output.Academy.Rec709-D65_100nit_in_Rec709-D65_sRGB-Piecewise.a2.v1"
)


def get_layer_names(server):
    return [layer["name"] for layer in server.get_settled_state()["chain"]["layers"]]


def evaluate_chain(server, pixels):
    return server.reconciler.layers.build_chain(server.reconciler.state.chain.layers)(pixels)
