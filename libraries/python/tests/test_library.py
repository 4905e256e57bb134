"""What the conformance test, which goes through requeue, cannot reach."""

import http.client
import os
import socket
import subprocess
import sys
import time
import unittest
from base64 import b64encode
from contextlib import suppress
from datetime import timedelta

from requeue import App, Job, PastFailure, Permanent, Retry, Snooze

PROGRAM = """
import signal, threading
from requeue import App
app = App()
app.step("Stop")(lambda job: signal.pthread_kill(threading.get_ident(), signal.SIGTERM))
app.step("Echo")(lambda job: print("ran") or [job.text(), *(str(it.at) for it in job.failures)])
app.run()
"""


class UnitTesting(unittest.TestCase):
    def test_a_step_stays_a_plain_function(self):
        @App().step("ProcessQueue")
        def step(job):
            return job.json()["cents"], job.attempt, job.failures[0].kind

        job = Job({"cents": 5}, attempt=2, failures=[PastFailure("timeout")])
        self.assertEqual(step(job), (5, 2, "timeout"))

    def test_a_job_times_out_and_hides_its_payload(self):
        self.assertEqual([Job(timeout=0).timed_out, Job().timed_out], [True, False])
        self.assertNotIn("hunter2", repr(Job("hunter2")))

    def test_json_that_is_too_deep_is_permanent(self):
        with self.assertRaisesRegex(Permanent, "^invalid_json: "):
            Job("[" * 100_000).json()

    def test_delays_are_seconds_or_a_timedelta(self):
        self.assertEqual(Retry("busy", after=60).after, Snooze(timedelta(minutes=1)).delay)
        self.assertEqual(Snooze(-1).delay, timedelta())

    def test_a_checkpoint_is_8_kib_of_json(self):
        Snooze(1, "é" * 4095)
        with self.assertRaisesRegex(Permanent, "^checkpoint_too_large: "):
            Snooze(1, "é" * 4096)
        for checkpoint in [{1, 2}, float("nan")]:
            with self.assertRaisesRegex(Permanent, "^invalid_checkpoint: "):
                Snooze(1, checkpoint)

    def test_mistakes_in_registering_are_named(self):
        app = App()
        app.step("Orders")(print)
        with self.assertRaisesRegex(ValueError, "two steps"):
            app.step("orders")(print)
        with self.assertRaisesRegex(TypeError, "name the queue function"):
            app.step(print)

    def test_it_says_who_starts_it(self):
        environment = {**os.environ, "PORT": ""}
        ran = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True)
        self.assertIn(b"requeue starts this program", ran.stderr)


class Serving(unittest.TestCase):
    def setUp(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        environment = {**os.environ, "PORT": str(self.port), "REQUEUE_SECRET": "s3cret"}
        self.program = subprocess.Popen(
            [sys.executable, "-c", PROGRAM], env=environment, stdout=subprocess.PIPE
        )
        self.addCleanup(self.output)
        while True:
            try:
                return socket.create_connection(("127.0.0.1", self.port)).close()
            except ConnectionError:
                self.assertIsNone(self.program.poll())
                time.sleep(0.02)

    def output(self):
        self.program.terminate()
        return b"" if self.program.stdout.closed else self.program.communicate()[0]

    def request(self, method, path, secret="s3cret", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        self.addCleanup(connection.close)
        connection.request(method, path, None, {"Requeue-Secret": secret, **headers})
        with connection.getresponse() as response:
            return response.status, response.read()

    def test_no_step_runs_without_the_secret(self):
        for secret in ["", "s3cre", "s3crets", "é"]:
            self.assertEqual(self.request("POST", "/Echo", secret)[0], 401)
            self.assertEqual(self.request("GET", "/", secret)[0], 401)
        self.assertEqual(self.output(), b"")

    def test_only_a_post_to_a_step_runs(self):
        self.assertEqual(self.request("PUT", "/Echo")[0], 405)
        self.assertEqual(self.request("POST", "/Other")[0], 404)
        self.assertEqual(self.request("POST", "/ECHO", Pad="x" * (256 << 10)), (200, b'[""]'))
        self.assertEqual(self.output(), b"ran\n")

    def test_no_step_runs_on_a_part_of_its_payload(self):
        with socket.create_connection(("127.0.0.1", self.port)) as peer:
            head = b"POST /Echo HTTP/1.1\r\nrequeue-secret: s3cret\r\ncontent-length: 9\r\n\r\n"
            peer.sendall(head + b"part")
            peer.shutdown(socket.SHUT_WR)
            self.assertEqual(peer.recv(99), b"")
        self.assertEqual(self.output(), b"")

    def test_sigterm_ends_it_whichever_thread_gets_the_signal(self):
        with suppress(ConnectionError):
            self.request("POST", "/Stop")
        self.addCleanup(self.program.kill)
        self.assertEqual(self.program.wait(60), 0)

    def test_a_time_has_any_number_of_decimals(self):
        for fraction, shown in [("", "05+"), (".5", "05.500000+"), (".123456789", "05.123456+")]:
            failure = f'"attempt":1,"kind":"","message":"","at":"2026-01-02T03:04:05{fraction}Z"'
            headers = {"Requeue-Failures": b64encode(f"[{{{failure}}}]".encode())}
            self.assertIn(
                f"03:04:{shown}00:00".encode(), self.request("POST", "/Echo", **headers)[1]
            )

    @unittest.skipUnless(sys.platform == "linux", "it reads /proc")
    def test_it_listens_only_on_loopback(self):
        with open("/proc/net/tcp") as table:
            listening = [row[1] for row in map(str.split, table) if row[3] == "0A"]
        port = f":{self.port:04X}"
        self.assertEqual([it for it in listening if it.endswith(port)], [f"0100007F{port}"])
