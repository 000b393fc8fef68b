"""A log as a programme keeps it is read as its tidy form is, or its flag is asked for."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from rmab_env import InputError, read_log

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("folder")]

PEOPLE, WEEKS = 12, 20
WEEK = np.tile(np.arange(WEEKS), PEOPLE)


def tidy():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.repeat([f"p{n}" for n in range(PEOPLE)], WEEKS),
            "date": pd.Timestamp("2025-01-06") + pd.to_timedelta(7 * WEEK, "D"),
            "state": rng.choice(["No", "Yes"], len(WEEK)),
            "action": rng.choice(["no", "yes"], len(WEEK)),
        }
    )


def changed(frame, column, values):
    frame = frame.astype({column: object})
    frame.loc[list(values), column] = list(values.values())
    return frame


def content(log):
    arrays = log.arm, log.slot, log.state, log.action
    return log.has_actions, log.clock.slot, *(each.tolist() for each in arrays)


def check(source, expected=None, **options):
    assert content(read_log(source, **options)) == content(
        read_log(tidy() if expected is None else expected)
    )


def answered(source, *flags):
    """The log, read with these flags, each of which the one question must offer."""
    with pytest.raises(InputError) as caught:
        read_log(source)
    options = {}
    for flag in flags:
        assert flag in str(caught.value)
        name, value = shlex.split(flag)
        is_list = name in ("--states", "--missing", "--actions", "--columns", "--times")
        options[name[2:].replace("-", "_")] = value.split(",") if is_list else value
    return read_log(source, **options)


def check_answered(source, *flags, expected=None):
    assert content(answered(source, *flags)) == content(
        read_log(tidy() if expected is None else expected)
    )


@pytest.mark.parametrize("state", ["Status", "Engaged", "Adherent?", "anything"])
@pytest.mark.parametrize("action", ["Phoned", "Call made (Y/N)", "SMS sent"])
def test_usual_headings_need_no_flag(state, action):
    frame = tidy().rename(columns={"state": state, "action": action})
    check(frame if state == "anything" else frame.assign(Notes="fine"))


def test_a_heading_must_be_borne_out_by_its_cells():
    home = np.repeat(["OH", "IN"], len(WEEK) // 2)
    check(tidy().assign(Phoned="yes", Engaged=1, **{"Birth date": "1980-02-03"}))
    check(tidy().rename(columns={"state": "Engaged"}).assign(State=home))
    check(tidy().assign(name=lambda x: x.id.str.upper(), week=WEEK))
    check(tidy().rename(columns={"id": "patient"}).assign(id=range(len(WEEK))))
    check_answered(
        tidy().rename(columns={"state": "Smoking"}).assign(State=home), "--state Smoking"
    )
    check_answered(tidy().assign(Engaged=WEEK % 2), "--state state")
    check_answered(tidy().assign(arm=home), "--arm id")


@pytest.mark.parametrize("values", [("no", "yes"), (0, 1), (None, "x"), ("none", "by Ann")])
def test_an_unusual_heading_of_actions_is_a_question(values):
    frame = tidy().rename(columns={"action": "Outreach"})
    frame["Outreach"] = [values[text == "yes"] for text in frame.Outreach]
    check_answered(frame, "--action Outreach")
    assert not answered(frame, "--action none").has_actions


def test_columns_that_cannot_be_actions_are_no_question():
    bare = tidy().drop(columns="action")
    others = {"sex": np.repeat([0, 1], len(WEEK) // 2), "first": WEEK == 0, "visits": WEEK // 4}
    others |= {"lists": [[1]] * len(WEEK), "essay": "x" * 2000}
    check(bare.assign(**others), bare)
    check_answered(bare.assign(season=WEEK % 4), "--action none", expected=bare)


def test_actions_need_a_passive_one():
    trial = tidy().replace({"action": {"no": "control", "yes": "treatment"}})
    check_answered(trial, "--actions control,treatment")
    first = int(tidy().action.eq("no").idxmax())
    check_answered(changed(trial, "action", {first: None}), "--actions control,treatment")
    check_answered(tidy().replace({"action": {"no": "1", "yes": "2"}}), "--actions 1,2")
    with pytest.raises(InputError, match="row 3: the action '99'"):
        read_log(changed(tidy().assign(action=WEEK % 2), "action", {3: 99}))
    several = tidy().assign(action=np.array([None, None, "text", "Visit"])[WEEK % 4])
    assert read_log(several).actions == ("none", "text", "Visit")
    assert read_log(tidy().assign(action=WEEK % 3)).action.tolist() == list(WEEK % 3)


def test_a_long_log_with_numbered_covariates_is_not_wide():
    frame = tidy().drop(columns="action")
    covariates = frame.rename(columns={"state": "Y"}).assign(x1=frame.id > "p3", x2=1)
    check_answered(covariates, "--state Y", expected=frame)


def test_an_outcome_is_asked_about_and_moved_after_its_action():
    frame = tidy().rename(columns={"state": "Outcome"})
    check_answered(frame, "--state-seen before")
    log, plain = answered(frame, "--state-seen after"), read_log(tidy())
    assert log.next_slot == plain.next_slot == WEEKS
    assert log.state[log.slot > 0].tolist() == plain.state.tolist()
    assert log.action[log.slot < WEEKS].tolist() == plain.action.tolist()
    assert (log.state[log.slot == 0] == -1).all()


@pytest.mark.parametrize("column", ["id", "date"])
def test_a_value_that_is_written_only_on_its_first_row(column):
    frame = tidy().sort_values(column, kind="stable")
    frame[column] = frame[column].where(frame[column] != frame[column].shift())
    check_answered(frame, "--incomplete-rows fill")


@pytest.mark.parametrize("text", ["#REF!", "#N/A", "Total", None])
def test_a_row_without_a_person_is_dropped_only_on_request(text):
    frame = changed(tidy(), "id", {5: text})
    check_answered(frame, "--incomplete-rows drop", expected=tidy().drop(index=5))


def test_a_sheet_for_each_quarter():
    with pd.ExcelWriter("log.xlsx") as book:
        for quarter, rows in tidy().groupby(tidy().date.dt.quarter):
            rows.rename(columns=str.title if quarter == 2 else str).to_excel(
                book, sheet_name=f"Q{quarter}", index=False
            )
        pd.Series(["Kept by the clinic"]).to_excel(book, sheet_name="Notes", index=False)
    check_answered("log.xlsx", "--sheet all")
    check("log.xlsx", sheet="Q2, Q1")
    assert read_log("log.xlsx", sheet="q2").slot.max() == 6


def test_ids_that_a_spreadsheet_changed():
    padded = tidy().assign(id=lambda x: x.id.str[1:].str.zfill(3))
    lost = changed(padded, "id", {n: padded.id[n].lstrip("0") for n in range(30, 50)})
    check_answered(lost, "--lookalikes merge")
    assert read_log(lost, lookalikes="merge").arms == read_log(padded).arms
    assert len(read_log(lost, lookalikes="apart").arms) == PEOPLE + 2
    check_answered(changed(tidy(), "id", {3: "P0"}), "--lookalikes merge")
    with pytest.raises(InputError, match=r"'4\.41207E\+13' were rounded"):
        read_log(changed(tidy(), "id", {0: "4.41207E+13"}))
    assert read_log({"id": ["1.200e+01"] * 2, "state": [0, 1]}).arms == ("12",)


def test_errors_and_escapes_in_a_spreadsheet_are_no_states():
    blank = changed(tidy(), "state", {0: None, 1: None})
    typed = changed(tidy(), "state", {0: "#SPILL!", 1: "#CALC!", 2: f"{tidy().state[2]}_x000D_"})
    check(typed, blank)
    check(changed(tidy(), "state", {2: f"{tidy().state[2]}."}))


def test_states_that_are_usual_headings_do_not_move_the_header():
    frame = tidy().drop(columns="action").replace({"state": {"No": "absent", "Yes": "engaged"}})
    frame = frame.sample(frac=0.5, random_state=0).query("id < 'p2'")
    frame.pivot(index="id", columns="date", values="state").to_csv("wide.csv")
    assert (read_log("wide.csv").state >= 0).sum() == len(frame)


@pytest.mark.parametrize("stray", [99, -9, "refused"])
def test_a_lone_code_is_a_question(stray):
    numbered = tidy().assign(state=lambda x: (x.state == "Yes").astype(int))
    typed = changed(numbered, "state", {4: stray})
    check_answered(typed, f"--missing {stray}", expected=changed(numbered, "state", {4: None}))
    assert len(read_log(typed, states=[0, 1, stray]).states) == 3


def test_spellings_of_yes_and_no_are_one_state():
    frame = tidy()
    spellings = {"Yes": ["Y", "y", "TRUE", "1"], "No": ["N", "n", "false", "0"]}
    typed = changed(frame, "state", {n: spellings[frame.state[n]][n % 4] for n in range(200)})
    for options in ({}, {"states": ["No", "Yes"]}):
        check(typed, **options)
        assert read_log(typed, **options).states == ("No", "Yes")
    assert read_log({"state": ["1", "No", "0"]}).state.tolist() == [1, 0, 0]
    assert read_log({"state": ["Y", "T", "No"]}, states=["No", "T", "Y", "Yes"]).state[0] == 2
    blank = changed(frame, "state", {0: None})
    check_answered(
        changed(frame, "state", {0: "No answer"}), "--missing 'No answer'", expected=blank
    )


@pytest.mark.parametrize(
    ("states", "options", "is_ordered"),
    [
        ([0, 1, 2], {}, True),
        ([True, False], {}, True),
        (["Y", "N"], {}, True),
        (["engaged", "lapsed"], {}, False),
        (["0", "1-5", "6+"], {}, False),
        (["engaged", "lapsed"], {"states": ["lapsed", "engaged"]}, True),
        (pd.Categorical(["b", "a"], ["b", "a"], ordered=True), {}, True),
    ],
)
def test_only_some_states_have_an_order(states, options, is_ordered):
    assert read_log({"state": states}, **options).is_ordered == is_ordered


def test_two_rows_on_one_day():
    frame = tidy()
    frame.loc[len(frame)] = frame.loc[0]
    check(frame)
    other = "No" if frame.state[0] == "Yes" else "Yes"
    frame.loc[len(frame) - 1, "state"] = other
    check_answered(frame, "--repeats first")
    check_answered(frame, "--repeats last", expected=changed(tidy(), "state", {0: other}))


def test_an_arm_that_changes_group():
    frame = changed(tidy().assign(group="north"), "group", {18: "South", 19: None})
    assert answered(frame, "--group none").groups == ("all",)
    log = answered(frame.sample(frac=1, random_state=0), "--group group")
    assert [log.groups[g] for g in log.group_of] == ["South"] + ["north"] * (PEOPLE - 1)


def test_visits_in_a_stated_order():
    visits = ["Baseline", "Week 1", "Week 2"]
    long = pd.DataFrame({"id": list("aaabbb"), "visit": visits * 2, "state": [0, 1, 1, 1, 0, 1]})
    wide = long.pivot(index="id", columns="visit", values="state")
    ordered = long.assign(visit=pd.Categorical(long.visit, visits, ordered=True))
    logs = [
        answered(long, "--times 'Baseline,Week 1,Week 2'"),
        answered(wide, "--columns 'Baseline,Week 1,Week 2'"),
        read_log(ordered[::-1]),
    ]
    for log in logs:
        assert (log.slot.tolist(), log.state.tolist()) == ([0, 1, 2] * 2, list(long.state))
    assert read_log(long[::2][:2], times=visits).slot.tolist() == [0, 2]
    with pytest.raises(InputError, match="no place for 'Week 2'"):
        read_log(long, times=visits[:2])


def test_everything_that_is_open_is_asked_at_once(rmab):
    frame = tidy().rename(columns={"state": "Result", "action": "Outreach"})
    frame = frame.replace({"Result": {"No": "lapsed", "Yes": "engaged"}})
    frame["date"] = [f"{1 + n % 10:02}/{1 + n // 10:02}/2025" for n in WEEK]
    changed(frame, "id", {3: "P0", 9: None}).to_csv("log.csv", index=False)
    error = rmab("fit log.csv", status=2).err
    assert error.count("error:") == 1
    asked = set(re.findall(r"--[a-z-]+", error))
    wanted = "--action --state-seen --date-order --lookalikes --incomplete-rows --reward"
    assert asked >= set(wanted.split())


@pytest.mark.parametrize("blank", ["NA", "NULL", "nan", "?", "Mean"])
def test_what_a_program_writes_for_no_id_is_no_person(blank):
    frame = changed(tidy(), "id", {5: blank})
    check_answered(frame, "--incomplete-rows drop", expected=tidy().drop(index=5))
    assert blank in answered(frame, "--lookalikes apart").arms


@pytest.mark.parametrize(("code", "shown"), [("2", "2"), ("-1", "-1"), ("99.00", "99")])
def test_a_lone_code_in_any_spelling_or_next_to_the_scale(code, shown):
    frame = tidy().assign(state=lambda x: (x.state == "Yes").astype(int))
    expected = changed(frame, "state", {5: None})
    check_answered(changed(frame, "state", {5: code}), f"--missing {shown}", expected=expected)


def test_a_trial_arm_does_not_hide_the_actions():
    frame = tidy().rename(columns={"action": "Outreach"})
    check_answered(frame.assign(treatment=np.arange(PEOPLE).repeat(WEEKS) % 2), "--action Outreach")


def test_actions_that_all_get_at_once_are_asked_about():
    frame = tidy().assign(action=WEEK % 2)
    check_answered(
        frame.rename(columns={"action": "Outreach"}), "--action Outreach", expected=frame
    )


@pytest.mark.parametrize("heading", ["Status (after call)", "post_state", "Follow-up status"])
def test_other_headings_of_what_follows_an_action(heading):
    check_answered(tidy().rename(columns={"state": heading}), "--state-seen before")


def test_the_offered_actions_can_be_pasted():
    def named(passive, active):
        return tidy().assign(action=lambda x: x.action.map({"no": passive, "yes": active}))

    check(named(".", "1"))
    check_answered(named("placebo", "drug"), "--actions placebo,drug")
    with pytest.raises(InputError, match="--actions=-1,1"):  # or it passes for another flag
        read_log(named(-1, 1))


def test_numbered_details_do_not_displace_the_weeks_of_a_wide_log():
    wide = tidy().assign(week=WEEK).pivot(index="id", columns="week", values="state")
    wide = wide.add_prefix("week").reset_index()
    details = pd.DataFrame({"Address1": [f"{n} High St" for n in range(PEOPLE)], "Address2": "Ely"})
    check(pd.concat([details, wide], axis=1), expected=wide)


def test_a_date_in_several_columns():
    frame, dates = tidy().drop(columns="date"), tidy().date.dt
    check(frame.assign(year=dates.year, month=dates.month, day=dates.day))
    check(frame.assign(Day=dates.day, Month=dates.month_name(), Year=dates.year), time="Day")
    weeks = (tidy().date - pd.Timedelta(weeks=8)).dt.isocalendar()
    check(frame.assign(epi_year=weeks.year, epi_week=weeks.week))


@pytest.mark.parametrize(("heading", "blank"), [("Called on", None), ("Call minutes", 0)])
def test_actions_with_many_values_are_not_passed_over(heading, blank):
    frame = tidy().drop(columns="action")
    details = pd.Series(range(1, len(WEEK) + 1)).where(tidy().action == "yes", blank)
    check_answered(frame.assign(**{heading: details}), "--action none", expected=frame)
