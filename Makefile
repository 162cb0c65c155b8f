PYTHON ?= python3
ARGS ?=
VENV := .venv
OLDEST ?= .venv-oldest
RUN := $(VENV)/bin/python
# What `make test-fast` leaves out, below tests/.
LONG := processes experiments check test_guide.py \
	compare/test_command.py compare/test_notebook.py \
	accounting/test_tight.py tables/test_design.py \
	mechanisms/test_calibration.py mechanisms/test_mechanisms.py mechanisms/test_pure.py \
	queries/test_model_outputs.py queries/test_scoring.py \
	per_example/test_devices.py per_example/test_drawn_models.py per_example/test_operators.py \
	per_example/test_hostile_neighbours.py per_example/test_pretrained_forms.py \
	per_example/test_what_apps_bring.py \
	flower/test_memory.py flower/test_one_budget.py flower/test_secure_sum.py flower/test_shares.py \
	flower/test_stated_shares.py flower/server/test_auto_step.py flower/server/test_stated_epsilon.py \
	study/test_analyses.py study/test_commands.py study/test_mishaps.py \
	study/analyses/test_odd_tables.py study/analyses/test_regression.py \
	study/reader/test_fuzzing.py study/reader/test_properties.py \
	deploy/test_own_table.py deploy/test_service.py formats/test_federation.py \
	cli/test_demo.py cli/test_ledger_report.py cli/test_new.py cli/test_new_resumes.py \
	flower/test_members_come_and_go.py flower/server/test_resuming.py \
	flower/server/test_churn.py flower/test_sampling.py formats/test_cut_runs.py \
	per_example/test_sensitivity.py accounting/test_channel_bounds.py mechanisms/test_index.py \
	study/test_questions.py study/analyses/test_verdicts.py study/report/test_report.py \
	vision/test_backbones.py vision/test_baseline_step.py
READY := $(VENV)/.ready

.PHONY: demo demo-silo demo-deploy reproduce reproduce-quick test test-fast test-oldest lint docs

demo: $(READY)
	$(VENV)/bin/flwr-mvu demo $(ARGS)

demo-silo: $(READY)
	$(VENV)/bin/flwr-mvu demo cross_silo $(ARGS)

demo-deploy: $(READY)
	$(VENV)/bin/flwr-mvu demo cross_silo --deploy --output outputs/deploy \
		--set num-nodes=3 mvu-rounds=8 evaluate-every=1 mvu-secure-sum=true $(ARGS)

reproduce: $(READY)
	$(RUN) -m experiments.reproduce $(ARGS)

reproduce-quick: $(READY)
	$(RUN) -m experiments.reproduce --quick $(ARGS)

test: $(READY)
	$(RUN) -m pytest --numprocesses=2 --dist=worksteal $(ARGS)

test-fast: $(READY)
	$(RUN) -m pytest --numprocesses=2 --dist=worksteal $(addprefix --ignore=tests/,$(LONG)) $(ARGS)

# The same tests, in an environment with the oldest versions that pyproject.toml allows.
test-oldest: $(READY)
	$(VENV)/bin/uv venv --allow-existing --python $(RUN) $(OLDEST)
	$(VENV)/bin/uv pip install --python $(OLDEST) --resolution lowest-direct --editable '.[formats,vision,dev]'
	$(OLDEST)/bin/python -m pytest --numprocesses=2 --dist=worksteal $(ARGS)

docs: $(READY)
	$(RUN) -m mkdocs build --strict

lint: $(READY)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --editable '.[formats,vision,dev]'
	touch $@
