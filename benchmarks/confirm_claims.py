"""Confirm what `explain` said from the raw rows, as a reader would: with pandas, from the words.

Usage: python benchmarks/confirm_claims.py FOLDER OUT, after real_files.py has filled OUT.
It does not import this library. Shapely measures the polygons. See docs/evidence/answers.md.
"""

import argparse
import calendar
import json
import re
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import holidays
import numpy as np
import pandas as pd
import shapely

import raw_rows
from raw_rows import DAY, InThePlane

NUMBER = r"\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
FIGURE = re.compile(rf"({NUMBER})(?:%| times| per [a-z ]+?)? \(({NUMBER}) to ({NUMBER})\)")
DATE = r"(?:[A-Z][a-z]+ \d{4}|\d{4}-\d\d-\d\d(?: \d\d:[\d:.]*\d)?|-?\d+(?:\.\d+)?)"
STRETCH = re.compile(rf"(?:from ({DATE}) (to|until) ({DATE})|\b(?:in|on) ({DATE}))")
DURATION = rf"(an?|{NUMBER}) (second|minute|hour|day|week|month|year|unit)s?(?: of time)?"
DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
DAYS |= {"month": 365.25 / 12, "year": 365.25}
WEEKDAYS, MONTHS = list(calendar.day_name), list(calendar.month_name)
# What rests on a model or looks ahead, and what gives no figure.
NOT_IN_THE_ROWS = (
    "In the next |There is no forecast|Under the fitted"
    "|That assumes |Other things being equal|There are also clear effects|By the model"
    "|Each causes |The background rate|The checks find|If rows that|The chains |The fit misses a"
    "|The events have a .*cycle|The counts (vary|run)|The events (come in|are more)|At distances"
    "|The rate varies with|The length scale|The times are rounded|The cycle's shape"
    "|Less clearly, |The fit and the forecast leave|To keep (it|them)"
)


def number(text):
    return 1.0 if text in ("a", "an") else float(text.replace(",", ""))


def agrees(figure, raw):
    """The raw figure lies in the printed interval, and within a tenth of the printed estimate."""
    middle, low, high = map(number, figure)
    digits = len(re.sub(r"\D", "", figure[0].partition("e")[0]).strip("0"))
    slack = 0.002 + 0.5 * 10.0 ** (1 - max(digits, 2))  # for the rounding
    assert low * (1 - slack) <= raw <= high * (1 + slack), f"the rows give {raw:.5g}"
    assert abs(np.log(middle / raw)) < np.log(1.1) + slack, f"the rows give {raw:.5g}"


class TimeReader:
    """Each method confirms one kind of sentence, or raises an AssertionError."""

    def __init__(self, raw, text):
        self.raw, self.dated = raw, isinstance(raw.start, pd.Timestamp)
        named = re.search(r"per (second|minute|hour|day|week|month|year)", text)
        self.unit, self.before = DAYS[named[1]] if named else 1, None
        if late := re.search(r"The last [^.]*incomplete[^.]*?the count is", text):
            rows = raw.rows[raw.rows["time"] < self.span(late[0])[0]]
            self.raw = replace(raw, rows=rows, watched=rows)
        self.kinds = {
            r"The rate averaged|(It|The rate) (rose|fell)|There were no events": self.stretch,
            r".*shows no clear change": self.level,
            r"A weekly cycle": self.week,
            r"The days of the week have much": self.level_week,
            r"(A|On|At) .*cycle.* peaks": self.cycle,
            r"There are no events where": self.absence,
            r"There are no events|Few events come": self.lull,
            r"Over all its hours": self.totals,
            r"(Counts a \w+ apart|Neighbouring counts)": self.overdispersion,
            r".*of the events come within": self.gaps,
            r"The [\d,]+ events have only": self.ties,
            r"The (model misses what|rate changes in a way)": self.count,
            r"The last .*incomplete": lambda text: TimeReader(raw, "").count(text),
            r"The count was unusually": self.unusual,
            r"Just before a sudden": self.across,
            r"The calendar of": self.calendar,
            r"On (its|the) public holidays|On .* it is .* that\.": self.holidays,
            r"On the .* of each month": self.day_of_month,
        }

    def sums(self, chosen, clock="time"):
        """The count and the exposure where `chosen` holds of the times."""
        rows, watched = self.raw.rows, self.raw.watched
        count = rows["count"][chosen(rows[clock if clock in rows else "time"])].sum()
        return count, watched["exposure"][chosen(watched["time"])].sum() / (
            self.unit if self.dated else 1
        )

    def rate(self, chosen, clock="time"):
        count, exposure = self.sums(chosen, clock)
        return count / exposure if exposure else np.nan

    def between(self, start, end):
        closed = end >= self.raw.end - 1e-4 * (self.raw.end - self.raw.start)
        opened = start <= self.raw.start + 1e-4 * (self.raw.end - self.raw.start)
        return lambda t: ((t >= start) | opened) & ((t < end) | closed)

    def span(self, sentence):
        first, word, last, only = STRETCH.findall(FIGURE.sub("", sentence))[-1]
        first, last = first or only, last or only
        if not self.dated:
            return float(first), float(last) + (word != "until")
        return pd.Timestamp(first), pd.Timestamp(last) if word == "until" else (
            pd.Period(last) + 1
        ).start_time

    def length(self, text):
        amount, unit = re.search(DURATION, text).groups()
        days = number(amount) * DAYS.get(unit, self.unit)
        return days * DAY if self.dated else days / self.unit

    def stretch(self, sentence):
        start, end = self.span(sentence)
        rate, figures = self.rate(self.between(start, end)), FIGURE.findall(sentence)
        before, self.before = self.before, (start, rate)
        if figures:
            agrees(figures[0], rate)
        else:
            assert rate == 0, f"the rows give {rate:.5g}"
        if verb := re.search("rose|fell", sentence):
            first, earlier = before
            assert (rate > earlier) == (verb[0] == "rose"), f"it was {earlier:.5g} before"
            if "suddenly" in sentence:  # half of the change shows in the nearest thirds
                step = self.raw.rows["time"].drop_duplicates().sort_values().diff().min()
                if not self.dated:  # and in no less time than the sentence's dates tell apart
                    step = max(step, (self.raw.end - self.raw.start) / 400)
                elif ":" not in sentence:
                    step = max(step, DAY)
                reach = max((start - first) / 3, step), max((end - start) / 3, step)
                near = (
                    self.rate(self.between(start - reach[0], start)),
                    self.rate(self.between(start, start + reach[1])),
                )
                assert not (near[1] - near[0]) / (rate - earlier) < 0.5, f"nearby it is {near}"

    def level(self, sentence):
        agrees(FIGURE.findall(sentence)[0], self.rate(lambda t: t == t))
        cuts = [self.raw.start + k * (self.raw.end - self.raw.start) / 2 for k in range(3)]
        (a, x), (b, y) = (self.sums(self.between(*cuts[k : k + 2])) for k in range(2))
        change = abs(np.log(a / x / (b / y)))
        assert change < max(np.log(1.25), 4 * (1 / a + 1 / b) ** 0.5), (
            f"its halves are {a / x, b / y}"
        )

    def slots(self, sentence):
        """A function for each time's slot of the cycle, and the slots that each phrase names."""
        if hours := re.findall(r"from (\d\d):00 until (\d\d):00", sentence):
            named = [np.arange(int(a), int(a) + (int(b) - int(a)) % 24) % 24 for a, b in hours]
            return lambda t: t.dt.hour, named
        if "into each" in sentence:
            if "cycle of" in sentence:
                self.period = self.length(sentence)
            steps = self.raw.rows["time"].drop_duplicates().sort_values().diff()
            size = min(12, round(self.period / steps.min())) if self.raw.is_counts else 12
            middles = re.findall(rf"around ({DURATION}) into", sentence)
            named = [[int(self.length(text[0]) / self.period * size)] for text in middles]
            return lambda t: ((t - self.raw.start) / self.period * size + 1e-6) // 1 % size, named
        names = WEEKDAYS if re.search(r"days\b|weekends|day to", sentence) else MONTHS[1:]
        sentence = sentence.replace("weekends", "Saturday to Sunday").replace(
            "weekdays", "Monday to Friday"
        )
        one = "|".join(names)
        runs = [
            (names.index(a), names.index(b or a))
            for a, b in re.findall(rf"({one})(?: to ({one}))?", sentence)
        ]
        named = [np.arange(a, a + (b - a) % len(names) + 1) % len(names) for a, b in runs]
        return (lambda t: t.dt.day_of_week) if names is WEEKDAYS else (
            lambda t: t.dt.month - 1
        ), named

    def by_slot(self, slot_of, days=range(7)):
        rows, watched = self.raw.rows, self.raw.watched
        on_the_clock = self.dated and set(slot_of(watched["time"])) in (
            set(range(24)),
            set(range(7)),
        )
        tables = []
        for table, column in ((rows, "count"), (watched, "exposure")):
            t = table["written" if on_the_clock and "written" in table else "time"]
            kept = t.dt.day_of_week.isin(days) if self.dated else t == t
            tables.append(table[column][kept].groupby(slot_of(t[kept])).sum())
        sums = pd.concat(tables, axis=1).fillna(0)
        return sums.assign(exposure=sums["exposure"] / (self.unit if self.dated else 1))

    @staticmethod
    def mean(sums, slots):
        return sums["count"][slots].sum() / sums["exposure"][slots].sum()

    def extremes(self, sums, named):
        rates = sums["count"] / sums["exposure"]
        for slots, best in zip(named, (rates.max(), rates.min()), strict=False):
            nearest = (rates[slots] - best).abs().min()
            assert nearest <= 0.11 * np.ptp(rates), (
                f"the extremes are at {rates.idxmax(), rates.idxmin()}"
            )

    def cycle(self, sentence):
        self.days = {"On": range(5), "At": (5, 6)}.get(sentence[:2], range(7))
        slot_of, named = self.slots(sentence.partition("the daily")[2] or sentence)
        sums = self.by_slot(slot_of, self.days)
        self.extremes(sums, named)
        low = sums.index if "its average" in sentence else named[1]
        agrees(FIGURE.findall(sentence)[0], self.mean(sums, named[0]) / self.mean(sums, low))

    def week(self, sentence):
        self.days, (slot_of, named) = range(7), self.slots(sentence)
        sums = self.by_slot(slot_of)
        self.extremes(sums, named)
        high, low = self.mean(sums, named[0]), self.mean(sums, named[-1])
        for figure, raw in zip(FIGURE.findall(sentence), (high, high / low, low), strict=False):
            agrees(figure, raw)

    def level_week(self, sentence):
        sums = self.by_slot(lambda t: t.dt.day_of_week)
        rates = sums["count"] / sums["exposure"]
        agrees(FIGURE.findall(sentence)[0], rates.max() / rates.min())

    def lull(self, sentence):
        slot_of, (slots,) = self.slots(sentence)
        count, said = (
            self.by_slot(slot_of, self.days)["count"][slots].sum(),
            re.search(r": ([\d,]+) of", sentence),
        )
        assert count == (number(said[1]) if said else 0), f"the rows have {count}"

    def absence(self, sentence):
        name, value = re.search(r"where (.*) is (.*)\.", sentence).groups()
        rows = self.raw.rows[self.raw.rows[name].astype(str).isin([value, f"{value}.0"])]
        assert len(rows) and not rows["count"].any()

    def totals(self, sentence):
        sums = self.raw.rows.groupby(re.search(r"with (\w+) is", sentence)[1])[
            ["count", "exposure"]
        ].sum()
        agrees(FIGURE.findall(sentence)[0], self.mean(sums, [1]) / self.mean(sums, [0]))

    def overdispersion(self, sentence):
        table = self.raw.rows.set_index("time")
        if not self.raw.is_counts:
            width = self.length(sentence.partition("each over")[2])
            key = (
                (lambda t: t // width)
                if not self.dated
                else (lambda t: t.dt.to_period("M").dt.start_time)
                if width > 27 * DAY
                else lambda t: t.dt.floor(width)
            )
            pairs = ((self.raw.rows, "count"), (self.raw.watched, "exposure"))
            table = pd.concat(
                [own[c].groupby(key(own["time"])).sum() for own, c in pairs], axis=1, sort=True
            ).fillna(0)
        apart = re.match(r"Counts (a \w+) apart", sentence)
        later = (
            table.shift(-1, freq=self.length(apart[1])).reindex(table.index)
            if apart
            else table.shift(-1)
        )
        odds = np.sqrt(later["exposure"] / table["exposure"])
        squares = ((table["count"] * odds - later["count"] / odds) ** 2).sum()
        agrees(FIGURE.findall(sentence)[0], squares / (table["count"] + later["count"]).sum())

    def gaps(self, sentence):
        gaps, reach = (
            self.raw.rows["time"].sort_values().diff().dropna(),
            self.length(sentence.partition("within")[2]),
        )
        agrees(FIGURE.findall(sentence)[0], 100 * (gaps <= reach * (1 + 1e-9)).mean())
        by_chance = -100 * np.expm1(-reach / (self.raw.end - self.raw.start) * (len(gaps) + 1))
        assert abs(number(re.search(rf"give ({NUMBER})%", sentence)[1]) / by_chance - 1) < 0.06

    def ties(self, sentence):
        said = list(map(number, re.findall(NUMBER, sentence)))
        assert said == [len(self.raw.rows), self.raw.rows["time"].nunique()]

    def count(self, sentence):
        when, said = re.match(r"(.*)the count is ([\d,]*\d)", sentence).groups()
        count = self.sums(self.between(*self.span(when)))[0]
        assert count == number(said), f"the rows have {count}"

    def unusual(self, sentence):
        kind, when, said = re.search(r"(high|low) (.*): ([\d,]*\d),", sentence).groups()
        self.count(f"{when} the count is {said}")
        _, low, high = map(number, FIGURE.findall(sentence)[0])
        assert number(said) > high if kind == "high" else number(said) < low

    def across(self, sentence):
        for side in sentence.split(", and just after"):
            agrees(FIGURE.findall(side)[0], self.rate(self.between(*self.span(side))))

    def calendar(self, sentence):
        code, rows = re.search(r"\((\w+)\)", sentence)[1], self.raw.rows["time"].dt.year
        known = holidays.country_holidays(code, years=rows.unique().tolist(), language="en_US")
        self.named = pd.Series(known).rename(pd.Timestamp)
        return "not in the rows"

    def holidays(self, sentence):
        name = re.match(r"On (.*) it is", sentence)
        days = self.named.index[self.named.str.startswith(name[1] if name else "")]
        days = days.intersection(self.raw.watched["time"].dt.normalize())
        others = days.shift(7, "D").union(days.shift(-7, "D")).difference(self.named.index)
        rates = [self.rate(lambda t, own=own: t.dt.normalize().isin(own)) for own in (days, others)]
        if "no events" in sentence:
            assert rates[0] == 0, f"the rows give {rates[0]:.5g}"
        else:
            agrees(FIGURE.findall(sentence)[0], rates[0] / rates[1])

    def day_of_month(self, sentence):
        day = re.search(r"the (\d+|last)", sentence)[1]

        def chosen(t):
            return t.dt.is_month_end if day == "last" else t.dt.day == int(day)

        agrees(FIGURE.findall(sentence)[0], self.rate(chosen) / self.rate(lambda t: ~chosen(t)))


class PlaneReader:
    def __init__(self, raw, text):
        west, south, east, north = raw.window.bounds
        x, y = np.linspace(west, east, 11), np.linspace(south, north, 11)
        boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        counts = np.histogram2d(
            raw.points["x"], raw.points["y"], [x - 1e-9 * (x < east), y - 1e-9 * (y < north)]
        )[0]
        table = pd.DataFrame({"box": boxes, "count": counts.ravel()})
        table["area"] = shapely.area(shapely.intersection(boxes, raw.window))
        table = table[table["area"] > 0].eval("rate = count / area")
        self.boxes, self.mean = table, len(raw.points) / raw.window.area
        self.kinds = {
            "The rate (shows no clear pattern|averages)": self.level,
            "On a grid of 10 by 10": self.highest,
            "The densest tenth": self.densest,
        }

    def level(self, sentence):
        agrees(FIGURE.findall(sentence)[0], self.mean)

    def highest(self, sentence):
        x, y = map(float, re.search(r"around \((\S+), (\S+)\)", sentence).groups())
        (rate,) = self.boxes["rate"][shapely.contains_xy(self.boxes["box"].to_numpy(), x, y)]
        agrees(FIGURE.findall(sentence)[0], rate / self.mean)
        whole = self.boxes["area"] > self.boxes["area"].max() / 2
        assert rate >= 0.999 * self.boxes["rate"][whole].max()

    def densest(self, sentence):
        table = self.boxes.sort_values("rate", ascending=False)
        areas, counts = (
            np.append(0, table[c].cumsum() / table[c].sum()) for c in ("area", "count")
        )
        agrees(FIGURE.findall(sentence)[0], 100 * np.interp(0.1, areas, counts))


def verdicts(raw, text):
    """For each sentence: "confirmed", "not in the rows", or what is wrong with it."""
    reader = (PlaneReader if isinstance(raw, InThePlane) else TimeReader)(raw, text)
    for sentence in re.split(r"(?<=\.) (?=[A-Z\d])", text):
        confirm = next(
            (own for form, own in reader.kinds.items() if re.match(form, sentence)), None
        )
        if confirm is None:
            yield (
                sentence,
                "not in the rows" if re.match(NOT_IN_THE_ROWS, sentence) else "not understood",
            )
            continue
        try:
            yield sentence, confirm(sentence) or "confirmed"
        except AssertionError as error:
            yield sentence, f"false: {error}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    given, tally = parser.parse_args(), Counter()
    for path in sorted(given.out.glob("[a-z]*.json")):
        answer = json.loads(path.read_text("utf-8"))
        text = " ".join(answer["text"])
        tally["answers"] += 1
        if "The checks find nothing" in text:
            tally["answers without a caveat"] += 1
        for sentence, verdict in verdicts(raw_rows.read(given.folder, answer["name"]), text):
            tally[verdict.partition(":")[0]] += 1
            if verdict not in ("confirmed", "not in the rows"):
                print(f"{answer['name']}: {sentence}\n    {verdict}")
    print(dict(tally))
    return int(tally["false"] + tally["not understood"] > 0)


if __name__ == "__main__":
    sys.exit(main())
