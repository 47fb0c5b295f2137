"""Time bayes_cmr beside Stan, hand-written PyMC and JAGS, and against its own targets.

Run it on a quiet machine. Tables go to standard output as Markdown. The exit status is 1 if a
program fails or two posteriors disagree; a missed target is only reported.
"""

import argparse
import json
import os
import platform
import re
import sys
from pathlib import Path

import posteriors
import programs
import scaling
import workloads

NAMES = {"ours": "bayes_cmr", "stan": "Stan", "pymc": "PyMC scan", "jags": "JAGS"}
#: JAGS would need about a million latent states for B, and 100,000 for C.
ONLY = {"jags": "ADE", "pymc": "ABCDE"}
#: Chains and draws, each after as many of warm-up. Slow runs have fewer than the usual 4 x 1,000.
SIZES = {
    ("stan", "C"): (1, 1000),
    ("stan", "F"): (1, 1000),
    ("stan", "G"): (1, 1000),
    ("pymc", "C"): (1, 1000),
    ("jags", "A"): (1, 1500),
    ("jags", "E"): (1, 500),
}
STAN_TARGETS = dict.fromkeys("ABCDH", 5) | {"E": 3, "F": 10, "G": 10}
GRADIENT_TARGETS = {"stan": 20, "pymc": 6}
#: Below this, an ESS and its standard errors of Monte Carlo are themselves rough.
FEW = 100


def options():
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, choices in [
        ("--workloads", list(workloads.MAKE)),
        ("--peers", ["stan", "pymc", "jags"]),
        ("--scaling", list(scaling.MEASUREMENTS)),
    ]:
        text = "by default all; the option alone selects none"
        parser.add_argument(flag, nargs="*", choices=choices, default=choices, help=text)
    parser.add_argument("--cold", action="store_true", help="compile everything afresh")
    parser.add_argument("--draws", type=int, help="draws per chain, for a quick trial")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    return parser.parse_args()


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = name[1] if name else platform.processor() or platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(title, *cells):
    print(f"\n## {title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def against(ratio, target):
    verdict = f" ({'meets' if ratio >= target else 'MISSES'} {target}x)" if target else ""
    return f"{figure(ratio)}x{verdict}"


def compare(workload, settings, problems):
    """Fit one workload with each program, print its table, and return the results."""
    header(
        f"{workload}: {workloads.TITLES[workload]}",
        *["Program", "Draws", "First result (s)", "Sampling (s)", "Lowest ESS", "ESS/s"],
        *["Our lead", "Largest difference (MC SEs)"],
    )
    data, results, baseline = workloads.MAKE[workload](), {}, None
    for program in ["ours", *settings.peers]:
        if workload not in ONLY.get(program, workload):
            continue
        chains, draws = SIZES.get((program, workload), (4, 1000))
        size = {"chains": chains, "draws": settings.draws or draws, "cold": settings.cold}
        try:
            result, values = programs.run(program, workload, data, **size)
        except programs.Failed as error:
            problems.append(f"{NAMES[program]} on {workload}: {error}")
            row(NAMES[program], "failed", *[""] * 6)
            continue
        summary, lead, difference = posteriors.summarise(values), "", ""
        result["ess"] = float(summary["ess"].min(skipna=False))
        result["ess_per_second"] = result["ess"] / result["sampling"]
        rough = "~" * (result["ess"] < FEW)
        if baseline is None:
            baseline = summary
        else:
            lacking = [name for name in workloads.FURTHER.get(workload, []) if name not in values]
            shared = baseline[~baseline.index.str.partition("[").get_level_values(0).isin(lacking)]
            where, result["difference"] = posteriors.largest_difference(shared, summary)
            difference = f"{rough}{result['difference']:.1f}, {where}"
            if result["difference"] > posteriors.LIMIT:
                difference += " (too few draws to judge)" if rough else " (DISAGREES)"
                if not rough:
                    problems.append(f"{NAMES[program]} disagrees on {workload}: {where}.")
        if "ours" in results:
            ratio = results["ours"]["ess_per_second"] / result["ess_per_second"]
            lead = against(ratio, STAN_TARGETS[workload] if program == "stan" else None)
            if rough:  # its true ESS is taken to be at most FEW
                lead = f"over {figure(ratio * result['ess'] / FEW)}x"
        results[program] = result
        row(
            NAMES[program],
            f"{chains} x {result['draws']:,}",
            figure(result["setup"] + result["sampling"]) + "*" * (not result["cold"]),
            figure(result["sampling"]),
            rough + figure(result["ess"]),
            rough + figure(result["ess_per_second"]),
            lead,
            difference,
        )
    if workload == "C":
        gradients(results)
    return list(results.values())


def gradients(results):
    header("One gradient on C", "Program", "Microseconds", "Our lead")
    for program, result in results.items():
        lead = ""
        if program != "ours" and "ours" in results:
            ratio = result["gradient"] / results["ours"]["gradient"]
            lead = against(ratio, GRADIENT_TARGETS[program])
        row(NAMES[program], figure(1e6 * result["gradient"]), lead)


def own_targets(names, problems):
    header("Scaling (simulated, apart from the terns)", "Measurement", "Value", "Target")
    values = {}
    try:
        for label, value, most in scaling.measure(names):
            values[label] = value
            verdict = f"{'meets' if value <= most else 'MISSES'} {most}" if most else ""
            row(label, figure(value), verdict)
    except programs.Failed as error:
        problems.append(f"Scaling: {error}")
    return values


def main():
    settings, problems = options(), []
    print(hardware())
    fits = [result for x in settings.workloads for result in compare(x, settings, problems)]
    if fits:
        print(
            "\nOne core each. Sampling includes warm-up, and for bayes_cmr is the whole fit call.\n"
            "First result is a new process with empty "
            "caches;\n* marks one whose time outside sampling is that of the run that compiled it. "
            f"~ marks an ESS below {FEW}.\n"
            + "; ".join(dict.fromkeys(result["version"] for result in fits))
        )
    own = own_targets(settings.scaling, problems) if settings.scaling else {}
    if settings.json:
        figures = {"hardware": hardware(), "fits": fits, "scaling": own, "problems": problems}
        settings.json.write_text(json.dumps(figures, indent=1))
    for problem in problems:
        print(f"\n{problem}", file=sys.stderr)
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
