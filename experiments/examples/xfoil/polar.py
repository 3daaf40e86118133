"""Reads the polar that XFOIL leaves in a run's folder."""


def outputs(folder):
    """Lift and drag at each angle. XFOIL leaves out an angle at which its boundary layer did not converge."""
    lines = (folder / "polar.txt").read_text().splitlines()
    header = next(index for index, line in enumerate(lines) if line.split()[:3] == ["alpha", "CL", "CD"])
    rows = [[float(cell) for cell in line.split()[:3]] for line in lines[header + 2 :] if line.strip()]
    return {name: [row[index] for row in rows] for index, name in enumerate(["alpha", "cl", "cd"])}
