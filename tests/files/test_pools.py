"""A planner's table of pools and skills, however it is laid out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flexjax as fj
from flexjax.files._pools import read_pools
from flexjax.files.history._log import Log

SKILLS = ["cards", "loans", "prêts"]
OWN = fj.Structure.from_pools({"Front": SKILLS[:2], "Back": SKILLS[1:]})


@pytest.fixture
def pools(tmp_path):
    def pools(text, encoding="utf-8", **more):
        (tmp_path / "pools.csv").write_text(text, encoding)
        return read_pools(str(tmp_path / "pools.csv"), SKILLS, **more)

    return pools


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "pool,cards,loans,prêts\nFront,1,1,0\nBack,0,1,1\n",
        "Our teams\n\n;Prêts; LOANS ;Cards\nFront;;x;X\n\nBack;yes;yes;no\n",
        "pool,cards,loans,prêts,Total\nFront,1,1,0,2\nBack,0,1,1,2\nTotal,1,2,1,4\n",
        "prêts,loans,Team name,cards,Notes\n0,1,Front,1,new in May\n1,1,Back,0,\n",
        "skill,Front,Back\nprêts,0,1\ncards,1,0\nloans,1,1\n",
        'pool,skills\nFront,"cards, loans"\nBack,Prêts+loans\n',
    ],
)
def test_layouts(pools, text, encoding):
    assert pools(text, encoding) == (OWN, {})


@given(
    st.lists(st.sets(st.sampled_from(SKILLS), min_size=1), min_size=1, max_size=5), st.booleans()
)
def test_a_saved_structure_is_read_back(pools, held, turned):
    structure = fj.Structure.from_pools({f"team {j}": s for j, s in enumerate(held)}, SKILLS)
    frame = structure.to_frame()
    assert pools((frame.T if turned else frame).to_csv()).structure == structure


@pytest.mark.parametrize(
    "text",
    [
        "pool,prêts,cards,loans\nFront,0,x,0.8\nBack,125%,,0.5\n",
        "pool;cards;loans;prêts\nFront;1;0,8;\nBack;no;6,5min;0:04:00\n",
        "skill,Front,Back\nprêts,0,4min\ncards,100s,0\nloans,80%,390s\n",
        'pool,skills\nFront,"cards, loans=0.8"\nBack,Prêts = 240s + loans=50%\n',
    ],
)
def test_a_link_may_have_a_speed_or_a_handle_time(pools, text):
    structure, figures = pools(text, handle_time=np.array([100, 195, 300]))
    assert structure == OWN
    np.testing.assert_allclose(figures["rate"] * OWN.matrix, [[1, 0], [0.8, 0.5], [0, 1.25]])


def test_pools_named_after_skills_need_the_corner(pools):
    body = ",cards,loans,prêts\ncards,1,1,0\nloans,0,1,0\nprêts,0,0,1\n"
    rows = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]])
    np.testing.assert_array_equal(pools("Skill" + body).structure.matrix, rows)
    np.testing.assert_array_equal(pools("Pool" + body).structure.matrix, rows.T)
    with pytest.raises(fj.InputError, match="write 'pool' or 'skill'"):
        pools(body)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pool,cards,loans\nFront,1,1\n", "no column for 'prêts'"),
        ("pool,cards,loan,prêts\nFront,1,1,1\n", "did you mean 'loans'"),
        ("pool,cards,loans,prêts\nFront,1,12,1\n", "row 2, column 'loans': '12' must be 1"),
        ("pool,cards,loans,prêts\nFront,1,1,1\nFront,1,0,0\n", "'Front' is used twice"),
        ("pool,cards,loans,prêts\nFront,1,1,1\nBack,0,0,0\n", "no skill is marked for the pool"),
        ("pool,cards,loans,prêts\nFront,1,1,1\n,1,0,0\n", "where a name is needed"),
        ("pool,cards,loans,prêts\nFront,1,-0.5,1\n", "column 'loans'.*a speed above 0"),
        ("pool,cards,loans,prêts\nFront,1,inf,1\n", "column 'loans'.*a speed above 0"),
        ("pool,cards,loans,prêts\nFront,1,240s,1\n", "'240s'.*from --handle-time"),
        ("pool,skills\nFront,cards=0\n", "row 2: 'cards=0' must give a speed"),
        ("pool,skills,current\nFront,cards,-2\n", "is negative"),
        ("pool,skills,current,headcount\nFront,cards,2,3\n", "are the same"),
        ("pool;skills;cost\nFront;cards;1.200\n", "--decimal"),
        ("pool,cards,loans,prêts\n", "it has 0 rows"),
    ],
)
def test_bad_tables(pools, text, message):
    with pytest.raises(fj.InputError, match=message):
        pools(text)


@pytest.mark.parametrize(
    "text",
    [
        "pool,cards,loans,prêts\nFront,1E+00,1.0E+00,0E+00\nBack,0%,100%,1\n",
        "pool,skills\nFront,cards=1E+00+loans\nBack,loans+prêts\n",
        "pool,cards,loans,prêts\nFront,y,y,n\nBack,-,x,x\n",
    ],
)
def test_marks_in_any_spelling_draw_no_word(pools, text):
    assert (pools(text, log=(log := Log())), log) == ((OWN, {}), Log())


@pytest.mark.parametrize("row", ["Cards,x,-,-", "Cards,y,n,n", "Agents,80%,-,"])
def test_a_first_pool_is_not_taken_for_a_row_of_units(pools, row):
    structure = pools(f"pool,cards,loans,prêts\n{row}\nBack,,x,x\n").structure
    assert structure.matrix.T.tolist() == [[1, 0, 0], [0, 1, 1]]


@pytest.mark.parametrize(
    "costs", [("$23.5", "$1,200.00"), ("23,50 €", "1.200,00 €"), ("CHF 23.5", "1'200 CHF")]
)
def test_a_cost_may_carry_its_currency(pools, costs):
    text = "pool;skills;cost\nFront;cards;{}\nBack;loans+prêts;{}\n".format(*costs)
    assert pools(text, log=(log := Log())).figures["cost"].tolist() == [23.5, 1200]
    assert ["Its costs are in" in note for note in log.notes] == [True]


def test_costs_in_two_currencies_are_refused(pools):
    with pytest.raises(fj.InputError, match=r"in \$, €; use one currency"):
        pools("pool,skills,cost,flex cost\nFront,cards,$23,€2\n")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("team,cards,loans,prêts\nFront,5,2,\nBack,1,4,3\n", "up to 5, were read as speeds"),
        ("skill,Front\ncards,3\nloans,1\nprêts,2\n", "up to 3, were read as speeds"),
        ("pool,skills\nFront,cards=2+loans\n", "levels of proficiency"),
        ("pool,cards,loans,prêts\nFront,x,?,x\n", "column 'loans': '?' was read as no link"),
        ("pool,cards,loans,prêts\nFront,500%,200%,x\n", None),
        ("pool,skills\nFront,cards=200%+loans\n", None),
        ("pool,cards,loans,prêts\nFront,2,0.8,1\n", None),
        ("pool,cards,loans,prêts\nFront,1.2,1,1\n", None),
        ("pool,cards,loans,prêts\nFront,50s,1min,0:00:20\n", None),
    ],
)
def test_cells_that_may_mean_something_else(pools, text, warning):
    pools(text, handle_time=np.full(3, 100), log=(log := Log()))
    assert [warning in found for found in log.warnings] == [True] * bool(warning)


def test_all_that_is_left_out_is_noted(pools):
    text = "Teams\n\npool,cards,loans,prêts,Total,Notes\n,-,-,(mark),$,\nFront,1,1,0,2,new\n"
    text += "Back,0,1,1,2,\nTotal:,1,2,1,4,\n\nAs of May\n"
    assert pools(text, log=(log := Log())) == (OWN, {})
    assert log.notes == [
        f"pools.csv: Left out {what}."
        for what in (
            "1 row: above the header in row 3",
            "row 4: units",
            "column 'Total': totals",
            "column 'Notes': remarks",
            "row 9: text below the table",
            "row 7: totals",
        )
    ]


def test_a_missing_value_is_noted_as_no_link(pools):
    assert pools("pool,cards,loans,prêts\nFront,1,1,n/a\nBack,,1,1\n", log=(log := Log())) == (
        OWN,
        {},
    )
    assert log.notes == ["pools.csv: row 2, column 'prêts': 'n/a' was read as no link."]


def test_a_link_with_two_speeds_is_refused(pools):
    with pytest.raises(fj.InputError, match="row 2 gives two speeds for 'cards'"):
        pools("pool,skills\nFront,cards=0.8+cards\n")
