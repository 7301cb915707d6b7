"""From draws to result Datasets: units, labels, repairs and format versions."""
