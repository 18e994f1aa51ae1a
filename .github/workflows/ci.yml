# This workflow has not been run: it was written without access to GitHub Actions or Docker.
# GitHub's runners have Docker, so the tests there start Kafka and Postgres in containers, which
# has not been run either. `.ci/run` has been run only with local servers.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag clinicwatch .
      - run: docker run --rm clinicwatch --help
