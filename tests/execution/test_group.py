from pydra_mrphase.reports.group import GroupRow, write_group


def test_only_the_outlier_is_marked(tmp_path):
    column = ("dwi", "Median FA")
    values = [0.30, 0.31, 0.29, 0.32, 0.28, 0.55, None]
    rows = [GroupRow(f"sub-{n}#", "done", None, True, 0, {column: v}) for n, v in enumerate(values)]
    write_group(tmp_path / "g.tsv", tmp_path / "g.html", rows)
    header, *lines = (line.split("\t") for line in (tmp_path / "g.tsv").read_text().splitlines())
    assert [line[header.index("outliers")] for line in lines] == ["n/a"] * 5 + [
        "dwi.median_fa",
        "n/a",
    ]
    page = (tmp_path / "g.html").read_text()
    assert '<td class="outlier">0.55</td>' in page
    assert 'href="./sub-0%23.html"' in page
