"""Bar charts as SVG."""

from pathlib import Path

COLOURS = ["#94a1b3", "#5b6778", "#2158d6"]
LEFT, WIDEST, BAR = 170, 420, 15


def bars(path: Path, title: str, names: list[str], rows: dict[str, list[float]]) -> None:
    """A group of bars for each row, scaled to the row's longest."""
    parts, y = [f'<text x="12" y="22" font-weight="bold">{title}</text>'], 40
    for label, values in rows.items():
        parts.append(f'<text x="12" y="{y + 27}">{label}</text>')
        for name, value, colour in zip(names, values, COLOURS, strict=True):
            width = round(WIDEST * value / max(values))
            parts.append(
                f'<rect x="{LEFT}" y="{y}" width="{width}" height="{BAR - 2}" fill="{colour}"/>'
            )
            parts.append(f'<text x="{LEFT + width + 6}" y="{y + 11}">{value:,.0f} {name}</text>')
            y += BAR
        y += BAR
    size, font = f'width="760" height="{y}"', 'font-family="sans-serif" font-size="12"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>'
    path.write_text("\n".join([start, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"]))
