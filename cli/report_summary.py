"""Formats the text that the `report` command prints."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..base.plural import format_count
from ..base.printable import sanitise_text
from ..sim import report as reports
from .results import format_delta_e_lines


def format_summary(result: reports.Report, directory: Path) -> str:
    """Return the text that summarises the report `result`, whose files are in `directory`."""
    data, scope = result.figures, "all" if result.exhaustive else "a sample of"
    tier, baked = data["tier"], data["baked"]
    basis = "" if result.exhaustive else " on the sample"
    delta_e_text = f", or {result.max_delta_e:g} Delta E ITP" if result.max_delta_e else ""
    lines = [
        f"Error      {format_count(result.max_error, data['unit'], '.4g')} at worst over {scope} "
        f"{format_count(result.pixels, 'inputs')}, at {list(result.worst_pixel)}",
        f"           {data['p999_error']:.3g} at the 99.9th percentile, "
        f"{data['mean_error']:.3g} on average",
        *format_delta_e_lines(result, result.max_error, result.bound),
        f"Bound      {result.bound:g}{delta_e_text}: {_format_verdict(data['passed'])}{basis}",
        f"Tier       ACES {tier['name']}, {tier['limit']:.4g}: "
        f"{_format_verdict(tier['passed'])}{basis}",
        f"Baked      {baked['max_error']:.4g} at worst in a {baked['points']}-point cube, sampled",
        *_format_perceptual_lines(data),
        *(f"Note       {note}" for note in data["notes"]),
        *(_format_external_lines(data) if "mistakes" in data else ()),
    ]
    best_points = sorted(
        (p for p in data["sweep"] if p["best"]), key=lambda point: point["max_error"]
    )
    lines += [
        f"{'' if index else 'Trade-offs':10} {p['max_error']:<8.3g} "
        f"{format_count(p['brams'], 'block RAMs', '3'):14} "
        f"{format_count(p['multipliers'], 'multipliers', '3'):15} "
        f"{format_count(p['luts'], 'LUTs', '6,'):11}  {p['options'] or '(this core)'}"
        for index, p in enumerate(best_points)
    ]
    lines += _format_port_sweep(data["sweep_bits"]) if data["sweep_bits"] else []
    if "baseline" in data:
        changes = "; ".join(result.regressions) or "nothing has grown"
        lines.append(f"Baseline   {sanitise_text(data['baseline']['name'])}: {changes}")
    return "\n".join([*lines, f"Wrote {directory / 'report.html'} and report.json\n"])


def _format_external_lines(data: Mapping[str, Any]) -> list[str]:
    """Return the summary lines that only a design under test or a response has."""
    lines = []
    if "dut" in data:
        lowest, highest = data["dut"]["min_latency"], data["latency"]
        range_text = f"{lowest:,} to " if lowest != highest else ""
        lines.append(f"Latency    {range_text}{format_count(highest, 'clocks')}")
    if core := data["lutloom_core"]:
        lines += [
            f"lutloom    {core['max_error']:.4g} at worst and {core['mean_error']:.3g} on average, "
            f"sampled; its budget is {core['error_budget']:.3g} ({core['error_basis']})",
            f"           {format_count(core['latency'], 'clocks')}, "
            f"{format_count(core['brams'], 'block RAMs')}, "
            f"{format_count(core['multipliers'], 'multipliers')} on {core['device']}",
        ]
    else:
        lines.append(f"lutloom    has no core to compare: {data['lutloom_core_unfit']}")
    return lines + [f"Mistake    {mistake['message']}" for mistake in data["mistakes"]]


def _format_perceptual_lines(data: Mapping[str, Any]) -> list[str]:
    """Return the summary lines for Delta E ITP and for greys, from the report's JSON `data`."""
    greys, delta_e = data["greys"], data["delta_e_itp"]
    delta_e_text = "name a display with --display, for Delta E ITP"
    if delta_e:
        core, rounding, baked = (delta_e[name]["p999"] for name in ("core", "rounding", "baked"))
        delta_e_text = (
            f"99.9% within {core:.3g} Delta E ITP on {delta_e['display']}; "
            f"rounding alone {rounding:.3g}, baked {baked:.3g}"
        )
    return [
        f"Visible    {delta_e_text}",
        f"Greys      {greys['tinted']:,} tinted of {greys['neutral']:,} that the look keeps grey; "
        f"{format_count(greys['backward_steps'], 'steps')} back",
    ]


def _format_port_sweep(sweep: Mapping[str, Any]) -> list[str]:
    """Return the summary lines for the port-width `sweep` in the report's JSON."""
    unit = {"delta_e_itp": "Delta E ITP", "full_scale": "of full scale"}.get(sweep["unit"])
    criterion_text = f"99.9% of colours within {sweep['threshold']:g} {unit or 'relative error'}"
    choice_text = (
        f"{sweep['chosen']} is the cheapest with" if sweep["chosen"] else "none of these has"
    )
    lines = [f"Ports      {choice_text} {criterion_text}"]
    for choice in sweep["choices"]:
        result_text = "cannot be built"
        if core := choice["core"]:
            result_text = (
                f"{core['error']['p999']:<8.3g} "
                f"{format_count(core['brams'], 'block RAMs', '3'):14} "
                f"{format_count(core['multipliers'], 'multipliers', '3')}"
            )
        lines.append(f"{'':10} {result_text:39}  {choice['options']}")
    return lines


def _format_verdict(passed: bool) -> str:
    return "met" if passed else "missed"
