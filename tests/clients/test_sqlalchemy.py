import sqlalchemy as sa
from alembic.autogenerate import compare_metadata, produce_migrations
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy.dialects import postgresql


def engine(database):
    return sa.create_engine(database.url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)


def model():
    metadata = sa.MetaData()
    sa.Table(
        "author",
        metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.String(40), nullable=False, unique=True, comment="As printed"),
        sa.Column("kind", sa.Enum("poet", "novelist", name="kind"), server_default="poet"),
        sa.Column("facts", postgresql.JSONB),
        sa.Column("seen", sa.DateTime(timezone=True), server_default=sa.func.now()),
        comment="Writers",
    )
    sa.Table(
        "book",
        metadata,
        sa.Column("id", sa.BigInteger, sa.Identity(start=5), primary_key=True),
        sa.Column("author_id", sa.ForeignKey("author.id", ondelete="CASCADE"), index=True),
        sa.Column("title", sa.Text),
        sa.Column("price", sa.Numeric(6, 2), sa.CheckConstraint("price > 0", name="priced"), server_default="1"),
        sa.Column("tags", postgresql.ARRAY(sa.Text)),
        sa.Index("by_title", sa.text("lower(title)"), unique=True, postgresql_where=sa.text("price > 5")),
    )
    return metadata


def test_autogenerate_finds_only_real_differences(database):
    metadata = model()
    with engine(database).begin() as connection:
        context = MigrationContext.configure(connection, opts={"compare_server_default": True})
        metadata.create_all(connection)
        assert compare_metadata(context, metadata) == []
        metadata.tables["book"].append_column(sa.Column("isbn", sa.String(13), unique=True))
        metadata.tables["author"].c.name.type = sa.String(80)
        for table in produce_migrations(context, metadata).upgrade_ops.ops:
            for operation in table.ops:
                Operations(context).invoke(operation)
        assert compare_metadata(context, metadata) == []
        metadata.drop_all(connection)


def test_statements_on_reflected_tables(database):
    with engine(database).begin() as connection:
        model().create_all(connection)
        author = sa.Table("author", sa.MetaData(), autoload_with=connection)
        rows = [{"name": name, "facts": {"n": n}} for n, name in enumerate("abc")]
        assert connection.scalars(author.insert().returning(author.c.id, sort_by_parameter_order=True), rows).all() == [1, 2, 3]
        upsert = postgresql.insert(author).values(name="b").on_conflict_do_update(index_elements=["name"], set_={"kind": "novelist"})
        connection.execute(upsert)
        assert connection.scalar(sa.select(author.c.kind).where(author.c.facts["n"].as_integer() == 1)) == "novelist"


def test_reflection_agrees_with_postgresql(rich):
    def reflected(database):
        inspector = sa.inspect(engine(database))
        parts = ["columns", "pk_constraint", "foreign_keys", "indexes", "unique_constraints", "check_constraints", "table_comment"]
        kind = sa.engine.ObjectKind.ANY
        found = [getattr(inspector, f"get_multi_{part}")(schema, kind=kind) for part in parts for schema in (None, "shop")]
        others = [inspector.get_enums(), inspector.get_domains(), sorted(inspector.get_sequence_names())]
        return [repr(entry) for part in found for entry in sorted(part.items())] + [repr(it) for it in others]

    assert reflected(rich[0]) == reflected(rich[1])
