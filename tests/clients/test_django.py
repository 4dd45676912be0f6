import shutil
import sys

from servers import HERE, run


def test_migrate_orm_inspectdb_and_flush(server, peer, tmp_path):
    site = shutil.copytree(HERE / "django_site", tmp_path / "site")
    (site / "library/__init__.py").touch()
    database, reference = server.sibling(), peer.sibling()

    def manage(*arguments, on=database):
        variables = {"PYTHONPATH": str(site), "PGPORT": str(on.port), "PGDATABASE": on.name}
        return run(sys.executable, "-m", "django", *arguments, "--settings=settings", **variables)

    manage("makemigrations", "library")
    manage("migrate")
    manage("test", "library", "--noinput")
    manage("shell", "-c", "Author.objects.create(name='Ann').books.create(title='One', price=1)")

    models = site / "library/models.py"
    changed = models.read_text().replace("max_length=40, unique=True", "max_length=80")
    models.write_text(changed.replace("max_digits=6", "max_digits=9").replace("DurationField", "TextField"))
    manage("makemigrations", "library")
    manage("migrate")
    manage("migrate", on=reference)
    assert manage("inspectdb") == manage("inspectdb", on=reference)

    manage("flush", "--noinput")
    assert database.psql("\\t\nSELECT count(*) FROM library_book").strip() == "0"
    manage("migrate", "library", "zero")
