"""`python -m skm_infer`."""

from skm_infer.cli.main import main

main()
