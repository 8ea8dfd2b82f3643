import pytest

from seeglab.cli import main


@pytest.mark.parametrize(
    ("kind", "content", "why"),
    [
        ("settings", "settings: {registre: {}}", "Did you mean 'register'"),
        ("settings", "settings: {register: {speed: 2}}", "settings.register.speed: unknown key"),
        ("bad_contacts", "bad_contacts: {A1: yes}", "expected a list"),
        ("registration", "registration: {matrix: 1}", "expected `ct`, `mri` and `matrix`"),
        ("shafts", "shafts: {edits: 1}", "a list of `edits`"),
    ],
)
def test_check_reads_the_corrections(tmp_path, capsys, kind, content, why):
    catalog, folder = tmp_path / "catalog.yaml", tmp_path / "corrections/p"
    catalog.write_text("patients: {p: {}}")
    folder.mkdir(parents=True)
    (folder / f"{kind}.yaml").write_text(f"version: 1\n{content}")
    assert main(["check", str(catalog)]) == 1
    message = capsys.readouterr().err
    assert f"{kind}.yaml" in message
    assert why in message
