"""Take the colour out of a chart, and let line styles and symbols tell its conditions apart."""

import re
from itertools import cycle, islice

_GREYS = ("#000000", "#666666", "#999999", "#333333")
_ZERO = "#bbbbbb"
_DASHES = ([1, 0], [6, 3], [1.5, 2], [8, 2, 2, 2], [3, 3], [12, 3])
_SHAPES = ("circle", "square", "triangle-up", "diamond", "triangle-down", "cross", "triangle-left")


def to_grey(node: dict) -> None:
    """Change a part of a Vega-Lite description in place: the layers that it holds itself."""
    if (scales := node.get("resolve", {}).get("scale", {})).get("color"):
        scales |= {"strokeDash": scales["color"], "shape": scales["color"]}  # for one legend
    layers = [layer for layer in node.get("layer", ()) if "mark" in layer]
    for layer in layers:
        mark = layer["mark"] = {"type": m} if isinstance(m := layer["mark"], str) else layer["mark"]
        mark |= {key: _grey(mark[key]) for key in {"color", "stroke", "fill"} & set(mark)}
    coloured = [layer for layer in layers if "color" in layer.get("encoding", {})]
    lines = any(layer["mark"]["type"] == "line" for layer in coloured)
    for layer in coloured:
        colour = layer["encoding"]["color"]
        if "value" in colour:
            colour["value"] = _grey(colour["value"])
        elif colour.get("type") == "quantitative":
            signed = len(colour["scale"].get("domain", ())) == 3
            colour["scale"].pop("scheme", None)
            colour["scale"]["range"] = ["#ffffff", *[_ZERO] * signed, "#000000"]
            node["view"] = {"fill": _ZERO if signed else "#ffffff"}
        elif colour.get("scale", {}).get("domain"):
            _by_level(layer, lines)


def _by_level(layer: dict, lines: bool) -> None:
    """Give each level a grey, and a line style or a symbol. A legend prefers the `lines`."""
    mark, channels = layer["mark"], layer["encoding"]
    colour = channels["color"]
    domain = colour["scale"]["domain"]

    def scale(values: tuple) -> dict:
        return {"domain": domain, "range": list(islice(cycle(values), len(domain)))}

    colour["scale"] = scale(_GREYS)
    if len(domain) == 1:
        return
    if legend := colour.get("legend"):
        legend.pop("symbolType", None)
        legend |= (
            {"symbolType": "stroke", "symbolSize": 500, "symbolStrokeWidth": 2} if lines else {}
        )
    if mark["type"] == "line" and not mark.get("filled"):
        channels["strokeDash"] = colour | {"scale": scale(_DASHES)}
    elif mark["type"] in ("point", "circle"):
        mark |= {"type": "point", "filled": mark.get("filled", mark["type"] == "circle")}
        channels["shape"] = colour | {"scale": scale(_SHAPES)}
        if lines:  # Legends of one domain merge, so a spare level keeps the symbols out.
            channels["shape"] |= {"legend": None}
            channels["shape"]["scale"]["domain"] = [*domain, None]


def _grey(colour: str | None) -> str | None:
    if not isinstance(colour, str) or not re.fullmatch("#[0-9a-fA-F]{6}", colour):
        return colour
    red, green, blue = bytes.fromhex(colour[1:])
    return "#" + f"{min(round(0.3 * red + 0.59 * green + 0.11 * blue), 170):02x}" * 3
