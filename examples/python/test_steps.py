import io
import unittest
from contextlib import redirect_stdout

from requeue import Job, Permanent
from steps import charge


class ChargeTest(unittest.TestCase):
    def test_an_order_is_charged(self) -> None:
        with redirect_stdout(io.StringIO()) as printed:
            charge(Job({"cents": 100}, id="order-1"))
        self.assertEqual(printed.getvalue(), "charging 100 with the idempotency key order-1\n")

    def test_an_order_without_an_amount_is_parked(self) -> None:
        with self.assertRaises(Permanent) as raised:
            charge(Job({"cents": 0}))
        self.assertEqual(raised.exception.kind, "bad_amount")
