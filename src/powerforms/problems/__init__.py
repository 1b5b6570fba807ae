"""What is optimised: dispatch, switching, or the placement of reactive devices."""
