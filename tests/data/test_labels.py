from pymc_rppi.data.labels import name_some


def test_names_in_messages_are_few_and_short():
    assert name_some(range(7)) == "'0', '1', '2', '3', '4' and 2 more"
    assert name_some(["x" * 48]) == f"'{'x' * 48}'"
    quoted = name_some(["k__Bacteria;" + "ACGT" * 60 + ";g__Prevotella"])
    assert len(quoted) <= 50
    assert quoted.startswith("'k__Bacteria;")
    assert quoted.endswith("g__Prevotella'")
