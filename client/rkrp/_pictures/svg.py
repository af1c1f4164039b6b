"""Shapes as SVG, with only the standard library."""

from xml.etree import ElementTree

from rkrp._pictures.shapes import Box, Label, Picture, Stroke


def document(picture: Picture) -> str:
    """Return the picture as the text of an SVG file."""
    root = ElementTree.Element(
        "svg",
        {"font-family": "'Segoe UI', Helvetica, Arial, 'DejaVu Sans', sans-serif", "role": "img"},
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {picture.width} {picture.height}",
        width=str(picture.width),
        height=str(picture.height),
    )

    def add(
        parent: ElementTree.Element, tag: str, text: str = "", **values: str | float
    ) -> ElementTree.Element:
        attributes = {k.replace("_", "-"): v if isinstance(v, str) else _number(v) for k, v in values.items()}
        element = ElementTree.SubElement(parent, tag, attributes)
        element.text = text
        return element

    add(root, "title", picture.title)
    for shape in picture.shapes:
        match shape:
            case Box(x, y, width, height, fill, stroke, radius, tooltip):
                box = add(
                    root, "rect", x=x, y=y, width=width, height=height, rx=radius, fill=fill, stroke=stroke
                )
                if tooltip:
                    add(box, "title", tooltip)
            case Stroke(points, stroke, width, fill):
                path = " ".join(f"{_number(x)},{_number(y)}" for x, y in points)
                add(root, "polyline", points=path, stroke=stroke, stroke_width=width, fill=fill)
            case Label(x, _, text, fill, size, anchor, bold):
                font = {"font_weight": "bold"} if bold else {}
                add(
                    root,
                    "text",
                    text,
                    x=x,
                    y=shape.baseline,
                    fill=fill,
                    font_size=size,
                    text_anchor=anchor,
                    **font,
                )
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode") + "\n"


def _number(value: float) -> str:
    return f"{value:.1f}".removesuffix(".0")
