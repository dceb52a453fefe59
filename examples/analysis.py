"""A first analysis: prints a summary, and writes a table and a figure to output/.

With the `data` extra it asks whether castle-doctrine laws changed homicide rates (Cheng and
Hoekstra 2013). Without it, it uses a simulated panel.
"""

import warnings
from pathlib import Path

import didmatch as dm

try:
    from causaldata import castle
except ImportError:
    print("causaldata is not installed, so the data are simulated.\n")
    df, model, covariates = dm.simulate.staggered(seed=1), "y ~ treat | unit + time", "x1 + x2"
    labels = {"y": "Outcome", "treat": "Treatment", "unit": "Unit", "time": "Period"}
else:
    df, model = castle.load_pandas().data, "l_homicide ~ post | sid + year"
    covariates = "poverty + unemployrt"
    labels = {"l_homicide": "Log homicides", "post": "Law", "sid": "State", "year": "Year"}

warnings.simplefilter("ignore", dm.DidmatchWarning)  # the summary repeats them as notes
twfe = dm.fit(model, df)
matched = dm.fit(f"{model} | match({covariates})", df)
print(matched.aggregate("event", window=(-6, 4)))

output = Path("output")
output.mkdir(exist_ok=True)
table = dm.etable([twfe, matched], labels=labels, caption="Effects of the treatment")
table.to_latex(output / "effects.tex")
matched.aggregate("event", window=(-6, 4)).plot().figure.savefig(
    output / "event_study.png", dpi=150
)
print(f"\n{table}\n\nWrote {output / 'effects.tex'} and {output / 'event_study.png'}")
