"""The entry point: `python -m iacv_torch.experiments --config configs/paper_gd.yaml`.

The experiments need optional dependencies, so a missing one gives advice in place of a traceback.
"""

import sys

if __name__ == "__main__":
    try:
        from iacv_torch.experiments.command import main
    except ModuleNotFoundError as error:
        sys.exit(f'The experiments need {error.name}. Install "iacv-torch[examples]".')
    main()
