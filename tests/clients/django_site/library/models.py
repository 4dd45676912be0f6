import uuid

from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models.functions import Lower, Now


class Author(models.Model):
    name = models.CharField(max_length=40, unique=True, db_comment="As printed")
    token = models.UUIDField(default=uuid.uuid4)
    address = models.GenericIPAddressField(null=True)
    facts = models.JSONField(default=dict)
    friends = models.ManyToManyField("self")


class Book(models.Model):
    author = models.ForeignKey(Author, models.CASCADE, related_name="books")
    title = models.TextField(db_index=True)
    price = models.DecimalField(max_digits=6, decimal_places=2)
    pages = models.PositiveIntegerField(default=100)
    doubled = models.GeneratedField(expression=models.F("pages") * 2, output_field=models.IntegerField(), db_persist=True)
    tags = ArrayField(models.CharField(max_length=10), default=list)
    added = models.DateTimeField(db_default=Now())
    reading = models.DurationField(null=True)

    class Meta:
        indexes = [models.Index(Lower("title").desc(), name="by_title", condition=models.Q(pages__gt=0))]
        constraints = [models.UniqueConstraint(fields=["author", "title"], name="one_title")]
