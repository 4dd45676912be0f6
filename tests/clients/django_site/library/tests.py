from datetime import UTC, datetime, timedelta
from decimal import Decimal

from django.contrib.auth.models import User
from django.db import IntegrityError, transaction
from django.db.models import Avg, Count, Exists, F, OuterRef, Window
from django.db.models.functions import Rank, TruncMonth
from django.test import TestCase

from library.models import Author, Book


class Queries(TestCase):
    @classmethod
    def setUpTestData(cls):
        cls.ann, cls.bob = Author.objects.bulk_create([Author(name="Ann", facts={"born": {"year": 1950}}), Author(name="Bob")])
        added = datetime(2024, 3, 1, 2, tzinfo=UTC)
        for number in (1, 2, 3):
            cls.ann.books.create(title=f"Volume {number}", price=number, tags=["a", str(number)], added=added)

    def test_filters(self):
        self.assertEqual(Author.objects.get(name__iexact="ann", facts__born__year__gte=1900, facts__has_key="born"), self.ann)
        self.assertEqual(Book.objects.filter(tags__contains=["2"], title__iregex=r"^vol\w+ \d$").get().doubled, 200)
        self.assertEqual(Author.objects.exclude(Exists(Book.objects.filter(author=OuterRef("pk")))).get(), self.bob)

    def test_aggregates_and_windows(self):
        totals = Author.objects.annotate(n=Count("books"), mean=Avg("books__price")).order_by("-n").values_list("n", "mean")
        self.assertEqual(list(totals), [(3, Decimal(2)), (0, None)])
        self.assertEqual(Book.objects.annotate(rank=Window(Rank(), order_by="-price")).get(rank=1).title, "Volume 3")
        self.assertEqual(Book.objects.annotate(month=TruncMonth("added")).distinct("month").get().month.month, 2)

    def test_writes(self):
        self.assertEqual(Book.objects.update(price=F("price") * 2, reading=timedelta(hours=1)), 3)
        options = {"update_conflicts": True, "unique_fields": ["name"], "update_fields": ["address"]}
        Author.objects.bulk_create([Author(name="Bob", address="::1")], **options)
        self.assertEqual(Author.objects.select_for_update().get(name="Bob").address, "::1")
        with self.assertRaises(IntegrityError), transaction.atomic():
            Book.objects.update(pages=-1)
        self.ann.friends.add(self.bob)
        self.assertEqual([book.price for book in Book.objects.order_by("id").iterator(chunk_size=2)], [2, 4, 6])
        self.assertEqual(self.ann.delete()[0], 6)
        self.assertTrue(User.objects.create_user("carol").is_active)
