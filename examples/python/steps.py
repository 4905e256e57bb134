from requeue import App, Job, Permanent

app = App()


@app.step("ProcessQueue")
def charge(job: Job) -> None:
    order = job.json()  # Invalid JSON is parked at once.
    if order["cents"] <= 0:
        raise Permanent("bad_amount")  # Any other exception is retried.
    print("charging", order["cents"], "with the idempotency key", job.id)


if __name__ == "__main__":
    app.run()
