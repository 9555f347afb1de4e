"""The building blocks of stages: ranged values, tables, hard blocks and the pipeline builder."""
